"""Who looks poisoned. Each agent judges its own oracle, and compares by gossip alone."""
