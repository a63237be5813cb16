"""What the command's own process leaves unimported is still there for whoever asks."""

import subprocess
import sys

import pytest

SCRIPT = """
import sys
from feederflex.launch.startup import tune_process
tune_process()
from grid_model.limits import Limits
from grid_model.network import load_network
from grid_sim.judge import Judge

Judge(load_network("ieee37"), Limits(), [1])
print(sorted({"matplotlib", "networkx", "scipy.stats", "scipy.optimize"} & set(sys.modules)))

import pandapower as pp
pp.runpp(net := pp.networks.case33bw(), numba=False)
print(round(net.res_bus.vm_pu.min(), 4), pp.plotting.simple_plot.__name__, hasattr(pp, "absent"))
"""


@pytest.mark.slow
def test_a_judge_needs_only_part_of_pandapower_and_the_rest_loads_on_first_use():
    done = subprocess.run([sys.executable, "-P", "-c", SCRIPT], capture_output=True, text=True)
    # Baran and Wu's feeder has its lowest voltage at 0.9131 pu.
    assert done.stdout.splitlines() == ["[]", "0.9131 simple_plot False"], done.stderr
