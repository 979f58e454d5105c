"""The M/M/3 queue of nets/queue.toml in SimPy. Usage: simpy_queue.py CUSTOMERS"""

import json
import random
import sys
import time
from collections.abc import Generator

import simpy

Process = Generator[simpy.Event, None, None]


def main(customers: int) -> None:
    env = simpy.Environment()
    servers = simpy.Resource(env, capacity=3)
    rng = random.Random(1)
    waits: list[float] = []

    def customer() -> Process:
        arrived = env.now
        with servers.request() as turn:
            yield turn
            waits.append(env.now - arrived)
            yield env.timeout(rng.expovariate(1 / 2.4))

    def source() -> Process:
        for _ in range(customers):
            env.process(customer())
            yield env.timeout(rng.expovariate(1.0))

    start = time.perf_counter()
    env.process(source())
    env.run()
    figures = {"mean_wait": sum(waits) / customers, "mean_queue": sum(waits) / env.now}
    print(json.dumps({"seconds": time.perf_counter() - start, **figures}))


if __name__ == "__main__":
    main(int(sys.argv[1]))
