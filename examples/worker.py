"""An outside worker: resolves the active tickets of `dbnet serve nets/tickets.toml`. Usage: worker.py URL"""

import json
import sys
from urllib.error import HTTPError
from urllib.request import urlopen

api = f"{sys.argv[1]}/api"
for job in json.load(urlopen(f"{api}/enabled?transition=resolve")):
    # With a key, sending this again after a lost answer does not fire twice.
    request = {"transition": "resolve", "binding": job["binding"], "key": f"resolve-{job['binding']['tid']}"}
    try:
        print(json.load(urlopen(f"{api}/fire", json.dumps(request).encode()))["outcome"])
    except HTTPError as error:
        if error.code != 409:  # Another worker was first.
            raise
