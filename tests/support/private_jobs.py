"""Private jobs on declared columns, and their sites."""

from concurrent.futures import ThreadPoolExecutor

import fedsp
from fedsp.client.work import Work
from fedsp.job.parse import load_job
from fedsp.tables.schema import Schema
from fedsp.wire import fedsp_pb2 as pb
from support.patients import labelled, patients
from testbed.relay import free_port

COLUMNS = {
    "age": {"range": [30, 90]},
    "dose": {"range": [0, 1200]},
    "ward": {"values": ["east", "north", "west"]},
    "sex": {"values": ["f", "m"]},
}
TARGETS = {
    "logistic": {"values": ["yes", "no"]},
    "softmax": {"values": list("lmh")},
    "squared": {"range": [-6, 6]},
}


def job(loss="logistic", epsilon=1.0, sites=2, data=None, **problem):
    return {
        "problem": {"name": "worst-site", "loss": loss, "l2": 1e-4, **problem},
        "sites": sites,
        "privacy": epsilon and {"epsilon": epsilon, "delta": 1e-6},
        "data": {"target": "stay", "columns": COLUMNS | {"stay": TARGETS[loss]}, **(data or {})},
    }


def table(loss="logistic", seed=0, rows=60, shift=0.0):
    frame = patients(seed, rows, shift)
    return (
        frame
        if loss == "squared"
        else labelled([frame], *[(-1, 1), list("lmh")] * (loss == "softmax"))[0]
    )


def site_of(keys, source):
    work = Work(load_job(keys).terms, source, 0, {})
    return work.terms, work.start(pb.Start(weight=0.5), Schema(rows=120))


def federation(frame, keys=None, out=None, **rules):
    """The first site has the rules. Return the server's result and that site's."""
    address = f"127.0.0.1:{free_port()}"
    keys = (keys or job()) | {"server_is_site": False, "stop": {"max_rounds": 4}}
    with ThreadPoolExecutor(2) as pool:
        first = pool.submit(
            fedsp.join, address, insecure=True, name="site-1", data=frame, wait=5, **rules
        )
        pool.submit(
            fedsp.join,
            address,
            insecure=True,
            name="site-2",
            data=table(seed=1),
            wait=5,
            state="other",
        )
        try:
            return fedsp.serve(keys, address, insecure=True, out=out), first
        except fedsp.FedspError as error:
            return error, first
