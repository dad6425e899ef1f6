import json
import re

from pydantic import TypeAdapter

from acqd.protocol.records import Status
from tests.daemons import SMALL_TOF, serving


def test_the_document_describes_what_a_daemon_really_answers(tmp_path):
    with serving(tmp_path, "sim-tof", SMALL_TOF, "--workers", 0) as daemon:
        client = daemon.client
        daemon.acquire(1)
        answers = {"lease": client.call("lease", owner="ada", seconds=60)}
        answers |= {"status": client.status(), "header": client.call("header")}
        document = client.call("rpc.discover")
    schemas = document["components"]["schemas"]
    assert set(re.findall(r'"#/components/schemas/(\w+)"', json.dumps(document))) == set(schemas)
    results = {method["name"]: method["result"]["schema"] for method in document["methods"]}
    for method, answer in answers.items():
        assert set(answer) == set(schemas[results[method]["$ref"].split("/")[-1]]["properties"])
    status = answers["status"]
    assert TypeAdapter(Status).validate_json(json.dumps(status), strict=True) == status
