"""How a message gets from one member to another, and between one site's processes."""
