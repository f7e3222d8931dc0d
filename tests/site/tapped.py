"""`p2p-site`, which also writes down every message that it parses: all that it can read."""

import sys
from pathlib import Path

from p2p_agent.site import command
from p2p_agent.site.links import messages

if __name__ == "__main__":
    decode = messages.decode
    with Path(f"{sys.argv[-1]}.tap").open("ab", buffering=0) as tap:
        messages.decode = lambda data, expected: (tap.write(data), decode(data, expected))[1]
        command.run()
