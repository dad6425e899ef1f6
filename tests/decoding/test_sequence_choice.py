from acqd_sim.papers.sequences import compare


def test_through_the_simulator_only_a_maximal_sequence_misplaces_a_weak_ion():
    assert compare("legendre-127", 0.002, count=5)[0] == 0
    assert compare("maximal-7", 0.002, count=5)[0] > 0.15
