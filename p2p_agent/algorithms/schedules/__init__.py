"""The step, the threshold and the averaging weight of each round."""
