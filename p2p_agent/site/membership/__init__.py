"""Who is in a network: keys, the signed list, and invitations."""
