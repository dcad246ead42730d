"""A demo laid out for Compose: one folder per party, with its kit and its own files."""

from pathlib import Path

from fedsp.job.parse import load_job
from fedsp.launch.demos import DEMOS
from fedsp.provision.kits import provision
from fedsp.storage.folders import write_public
from fedsp.storage.store import locked


def prepare_demo(name: str, out: Path) -> None:
    job, files = DEMOS[name]()
    with locked(out, "--out"):
        provision(out, list(files), [])
        write_public(out / "server" / "job.yaml", job.encode())
        server_is_site = load_job(out / "server" / "job.yaml").terms.server_is_site
        for k, (site, content) in enumerate(files.items()):
            write_public(out / ("server" if server_is_site and not k else site) / "input", content)
