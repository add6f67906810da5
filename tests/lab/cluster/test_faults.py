"""Faults of every kind, on a cluster of its own, as nodes are killed."""

import pytest
from faults import KINDS, survive
from local_cluster import local_cluster


@pytest.mark.slow
def test_every_kind_of_fault_leaves_the_table_as_it_was(tmp_path):
    with local_cluster() as cluster:
        assert survive(cluster, tmp_path, len(KINDS), seed=0).keys() == set(KINDS)
