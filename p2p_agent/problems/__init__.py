"""What is learned. Each kind has a folder, `kind` is their interface, and `catalog` lists them."""
