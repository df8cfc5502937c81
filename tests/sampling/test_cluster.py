import pytest

import pmst
from pmst.sampling._cluster import Cluster
from tests import known


@pytest.mark.filterwarnings("ignore::pmst.FitWarning")
@pytest.mark.slow
def test_a_cluster_gives_the_same_draws_though_it_loses_a_worker(monkeypatch):
    distributed = pytest.importorskip("distributed")
    priors = {k: v for k, v in known.POINTS[0].items() if k not in ("sigma", "ls_space")}
    options = {"priors": priors, "engine": "vecchia", "draws": 40, "random_seed": 0}
    data, evaluate, batches = known.table(6, 15), Cluster.__call__, []

    def fit(**more):
        return pmst.fit(data, "v", **known.COLUMNS, **options, progressbar=False, **more).summary()

    local = {"n_workers": 2, "threads_per_worker": 1, "processes": False, "dashboard_address": None}
    with distributed.Client(**local) as client:

        def losing(cluster, function, points):
            batches.append(len(points))
            if len(batches) == 3:
                worker = next(iter(client.cluster.workers.values()))
                client.sync(worker.close)
            return evaluate(cluster, function, points)

        monkeypatch.setattr(Cluster, "__call__", losing)
        remote = fit(client=client)
    assert sum(batches) > 100
    assert remote.equals(fit())


def test_what_is_no_client_is_refused():
    with pytest.raises(TypeError, match="Client"):
        pmst.fit(known.table(), "v", **known.COLUMNS, client="tcp://host")
