"""Builds the state space of benches/nets/philosophers.toml with cpncheck. Usage: cpncheck_philosophers.py N"""

import json
import sys
import tempfile
import time
from pathlib import Path

from cpncheck.coloured import ColouredNet
from cpncheck.net import CPNNet
from cpncheck.statespace import build_state_space

PLACES = {"Think": "P.all()", "Fork": "P.all()", "HasLeft": "", "HasRight": "", "Eat": ""}
# Each transition's input arcs and output arcs.
TRANSITIONS = {
    "LeftFirst": ({"Think": "p", "Fork": "p"}, {"HasLeft": "p"}),
    "RightFirst": ({"Think": "p", "Fork": "right(p)"}, {"HasRight": "p"}),
    "ThenRight": ({"HasLeft": "p", "Fork": "right(p)"}, {"Eat": "p"}),
    "ThenLeft": ({"HasRight": "p", "Fork": "p"}, {"Eat": "p"}),
    "Finish": ({"Eat": "p"}, {"Think": "p", "Fork": "1`p ++ 1`right(p)"}),
}


def cpn_file(n: int) -> str:
    """The net as CPN Tools saves one."""
    page = [
        f'<place id="{name}"><text>{name}</text><type><text>P</text></type>'
        f"<initmark><text>{marking}</text></initmark></place>"
        for name, marking in PLACES.items()
    ]
    for name, flows in TRANSITIONS.items():
        page.append(f'<trans id="{name}"><text>{name}</text></trans>')
        for orientation, arcs in zip(["PtoT", "TtoP"], flows, strict=True):
            page += [
                f'<arc id="{name}{orientation}{place}" orientation="{orientation}"><transend idref="{name}"/>'
                f'<placeend idref="{place}"/><annot><text>{term}</text></annot></arc>'
                for place, term in arcs.items()
            ]
    return (
        f"<workspaceElements><cpnet><globbox>"
        f"<color><id>P</id><int><with><ml>0</ml><ml>{n - 1}</ml></with></int>"
        f"<layout>colset P = int with 0..{n - 1};</layout></color>"
        f"<var><type><id>P</id></type><id>p</id><layout>var p : P;</layout></var>"
        f"<ml>fun right(p) = (p + 1) mod {n};</ml></globbox>"
        f'<page id="table"><pageattr name="Table"/>{"".join(page)}</page>'
        f'<instances><instance id="top" page="table"/></instances></cpnet></workspaceElements>'
    )


def main(n: int) -> None:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "philosophers.cpn"
        path.write_text(cpn_file(n), encoding="utf-8")
        net = ColouredNet(CPNNet(str(path)))
    start = time.perf_counter()
    space = build_state_space(net, max_nodes=10**7)
    seconds = time.perf_counter() - start
    print(json.dumps({"seconds": seconds, "states": len(space.markings), "edges": sum(map(len, space.succ))}))


if __name__ == "__main__":
    main(int(sys.argv[1]))
