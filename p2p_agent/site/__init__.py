"""A standing network: one site's home, and the `p2p-site` command that serves it."""
