from tests.manual import run_example


def test_the_example_finds_its_peak_and_leaves_its_background():
    names = run_example("decoding.md")
    assert names["spectrum"].argmax() == 302
    assert 0 < names["result"].unassigned < 30
    assert len(names["result"].weights) == 64
    assert not names["result"].warnings
