"""An analysis on a standing network, through a member's own `serve`."""
