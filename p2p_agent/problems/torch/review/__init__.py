"""What tells whether training has spoiled a network."""
