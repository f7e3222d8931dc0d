"""Rounds of several steps by an optimizer, whose change then takes the gradient's place."""
