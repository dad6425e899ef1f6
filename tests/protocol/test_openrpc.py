import inspect
import json
import re

import pytest
from pydantic import TypeAdapter

from acqd.client import Client
from acqd.protocol.records import Status
from acqd.protocol.requests import REQUESTS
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


@pytest.mark.parametrize("method", REQUESTS)
def test_the_client_has_every_method_with_all_its_parameters(method):
    parameters = inspect.signature(getattr(Client, method.removeprefix("rpc."))).parameters
    assert REQUESTS[method].model_fields.keys() - {"lease"} <= parameters.keys()
