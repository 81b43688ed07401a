"""What a settled swarm costs on each wire, under `paper` and under `steady`.

python -m bench.wires [PEERS]
"""

import json
import sys

from bench.swarms import Case, measure


def main() -> None:
    peers = int(sys.argv[1]) if sys.argv[1:] else 200
    for rules in ("paper", "steady"):
        for wire in (1, 2):
            settled = measure(Case(peers, rules, "cooperate", measured=20, wire=wire))["settled"]
            print(json.dumps({"rules": rules, "wire": wire, **settled}), flush=True)


if __name__ == "__main__":
    main()
