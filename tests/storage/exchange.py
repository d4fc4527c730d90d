"""Store every kind of result on one system, and check that another system reads it the same.

Run `exchange.py write FILE` on the first and `exchange.py check FILE` on the second, with the same
version of borps. `python dev.py wheel windows` does so in both directions.
"""

import pickle
import sys
from pathlib import Path

import numpy as np
import stored_objects


def write(path):
    objects = stored_objects.make_all()
    readings = {name: stored_objects.read(each) for name, each in objects.items()}
    path.write_bytes(pickle.dumps((objects, readings)))


def check(path):
    objects, readings = pickle.loads(path.read_bytes())
    numbers = 0
    for name, expected in readings.items():
        found = stored_objects.read(objects[name])
        assert found.keys() == expected.keys(), name
        for key in expected:
            for new, old in zip(found[key], expected[key], strict=True):
                if type(old) is float:  # with the tolerance of the stored samples' test
                    np.testing.assert_allclose(new, old, 1e-8, 1e-12, err_msg=f"{name}: {key}")
                    numbers += 1
                else:
                    assert new == old, (name, key, new, old)
    print(f"{len(objects)} objects and {numbers:,} numbers agree")


if __name__ == "__main__":
    {"write": write, "check": check}[sys.argv[1]](Path(sys.argv[2]))
