"""Problems with a known answer: the paper's sensing grid, and a quadratic."""
