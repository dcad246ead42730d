"""A standing federation of real processes, in a folder of its own."""

import json
import re
import secrets
import signal
import sys
from pathlib import Path

import msgspec
import yaml
from msgspec.structs import replace

import fedsp
from fedsp.client.standing.requests import Request
from fedsp.provision.kits import provision
from fedsp.standing.jobs import JobRecord
from fedsp.storage.database import Database
from testbed.processes import ORACLES, until
from testbed.runs import command


class Federation:
    def __init__(self, processes, folder, sites=("site-1", "site-2"), analysts=("ana", "bo")):
        self.processes, self.folder, self.parties = processes, Path(folder).absolute(), {}
        self.address, self.sites = f"127.0.0.1:{processes.port}", list(sites)
        self.prefixes = {}  # of a party's command, such as one that limits it
        self.options = {}  # after it
        self.kit("").mkdir(parents=True)
        provision(self.kit(""), sites, ["127.0.0.1"], (), analysts)
        self.write("federation.yaml", {"sites": self.sites, "analysts": list(analysts)})
        for site in sites:
            self.configure(site)

    def kit(self, name):
        return self.folder / "kits" / name

    def write(self, name, keys):
        draft = self.folder / "draft"
        draft.write_text(yaml.safe_dump(keys, sort_keys=False))
        return draft.replace(self.folder / name)

    def configure(self, site, datasets=(), **rules):
        k = self.sites.index(site) + 1
        (self.folder / str(k)).mkdir(exist_ok=True)
        oracles = (
            f"import sys\nsys.path.append({str(Path(ORACLES).parent)!r})\nimport site_oracles\n"
        )
        names = ("game", "player")
        (self.folder / f"own_{k}.py").write_text(
            oracles + "".join(f"{name} = lambda _: site_oracles.{name}({k})\n" for name in names)
        )
        offered = {name: {"oracle": f"own_{k}.py:{name}"} for name in names}
        offered |= {"table": {"data": f"{k}/table.csv", "show_columns": k == 1}, **dict(datasets)}
        keys = {"server": self.address, "kit": f"kits/{site}", "state": f"{k}/state"}
        self.write(
            f"{site}.yaml", keys | {"datasets": offered, "rules": {"approve": "auto"} | rules}
        )

    def start(self, *names):
        for name in names or ("server", *self.sites):
            words = ["client", "--config", self.folder / f"{name}.yaml"]
            if name == "server":
                words = ["server", self.folder / "federation.yaml", "--listen", self.address]
                words += ["--kit", self.kit("server"), "--out", self.folder / "jobs"]
            words = [*self.prefixes.get(name, ()), sys.executable, "-m", "fedsp", *words]
            self.parties[name] = self.processes.start(
                *words, "--web", 0, *self.options.get(name, ())
            )
        return self

    def ready(self):
        for site in self.sites:
            self.parties[site].says("has joined")
        return self

    def crash(self, name):
        """Only the party itself, as an operator's `kill -9` would. Its workers must follow."""
        self.parties[name].send_signal(signal.SIGKILL)
        until(lambda: self.parties[name].poll() is not None)
        self.start(name)

    def stop(self, name):
        self.parties[name].terminate()
        self.parties[name].wait(30)

    def state(self, name):
        is_server = name == "server"
        return self.folder / ("jobs" if is_server else f"{self.sites.index(name) + 1}/state")

    def add_history(self, count, sites):
        """Write past jobs into the server's and the first site's databases. Return their ids."""
        ids = [secrets.token_hex(8) for _ in range(count)]
        keys = {"analyst": "ana", "name": "past", "problem": "custom", "dataset": "game"}
        parts = {f"site-{k}": "answered" for k in range(1, sites + 1)}
        events = [(1.0, f"{site} approved it") for site in parts]
        job = JobRecord(
            id="", parts=parts, least_sites=2, trains=False, silent_seconds=1, submitted=1.0, **keys
        )
        job = replace(job, status="converged", history=events)
        request = Request(id="", received=1.0, state="answered", **keys)
        for party, file, record in (("server", "jobs", job), (self.sites[0], "requests", request)):
            self.state(party).mkdir(parents=True, exist_ok=True)
            database = Database(self.state(party) / f"{file}.sqlite", type(record))
            with database.transaction():
                for each in ids:
                    text = msgspec.json.encode(replace(record, id=each)).decode()
                    database.rows("INSERT INTO records VALUES (?, FALSE, ?)", each, text)
            database.close()
        return ids

    def page(self, name):
        self.parties[name].says("page.url")
        return Path(re.search(r"\S+page.url", self.parties[name].output)[0]).read_text().strip()

    def job(self, job, dataset="game"):
        return job | {"sites": self.sites, "dataset": dataset}

    def submit(self, job, dataset="game", **options):
        return fedsp.submit(self.job(job, dataset), self.address, kit=self.kit("ana"), **options)

    def analyst(self, *words, name="ana"):
        return command(*words, "--server", self.address, "--kit", self.kit(name))

    def detach(self, job, dataset="game", name="ana", file="job.yaml"):
        code, said = self.analyst(
            "submit", self.write(file, self.job(job, dataset)), "--detach", name=name
        )
        assert code == 0, said
        return said.split()[-1]

    def info(self, job_id):
        return json.loads(self.analyst("jobs", job_id, "--json", name="server")[1])[0]

    def reaches(self, job_id, status, text=""):
        def found():
            info = self.info(job_id)
            assert info["status"] in (status, "waiting", "queued", "running"), info
            return info["status"] == status and text in info["message"] and info

        return until(found)

    def steward(self, *words, site="site-1"):
        return command(*words, "--config", self.folder / f"{site}.yaml")

    def request(self, job_id, site="site-1", status="asked"):
        def found():
            requests = json.loads(self.steward("requests", "--all", "--json", site=site)[1])
            return next((r for r in requests if (r["id"], r["status"]) == (job_id, status)), None)

        return until(found)
