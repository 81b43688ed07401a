"""What a settled swarm costs on each wire, under `paper` and under `steady`.

python -m bench.wires [PEERS]
"""

import json
import sys

from bench.swarms import Case, measure


def main() -> None:
    peers = int(sys.argv[1]) if sys.argv[1:] else 200
    for rules, start in (("paper", "cooperate"), ("steady", "defect")):
        for wire in (1, 2):
            settled = measure(Case(peers, rules, start, wire=wire))["settled"]
            print(json.dumps({"rules": rules, "wire": wire, **settled}), flush=True)


if __name__ == "__main__":
    main()
