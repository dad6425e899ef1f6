import subprocess
import sys


def test_the_command_line_and_the_client_load_no_heavy_library():
    code = "import sys, acqd.cli, acqd.cli.run_status; acqd.Client; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "acqd.client" in loaded
    assert not {"numpy", "numba", "scipy", "pydantic", "rich"} & set(loaded)
