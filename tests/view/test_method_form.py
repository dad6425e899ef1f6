import pytest

from acqd.config import bundled_configs, load_config
from acqd.methods import known_methods, parse_method
from acqd.view.method_form import method_fields, method_table


def submitted(name, in_force):
    return {"name": name} | {field.name: field.text for field in method_fields(name, in_force)}


@pytest.mark.parametrize("config", [name for name in bundled_configs() if name.startswith("sim")])
def test_an_untouched_form_gives_back_the_method_in_force(config):
    method = load_config(config).method
    form = submitted(method.name, method.model_dump(mode="json"))
    assert parse_method(method_table(form)) == method


def test_another_method_starts_from_its_own_defaults():
    form = submitted("hadamard", {"name": "averaging", "period_ms": 50, "accumulations": 9})
    assert parse_method(method_table(form)) == known_methods()["hadamard"]()


def test_fields_are_described_and_list_their_choices():
    fields = {field.name: field for field in method_fields("hadamard", {"name": "hadamard"})}
    assert {"inverse", "poisson", ""} <= set(fields["decoder"].choices)
    assert fields["weights"].choices == ()  # a list of numbers may be typed too
    assert all(field.description for field in fields.values())
    typed = {"name": "hadamard", "sequence": "1110100", "weights": "[1, 2, 1, 1]", "open_us": " "}
    method = parse_method(method_table(typed))
    assert (method.sequence, method.weights, method.open_us) == ("1110100", (1, 2, 1, 1), None)
