"""CSIP-AUS's conformance client, which lives in an environment of its own."""

import json
import subprocess

from tests.csip_clients import lfdis


def run_procedure(cactus, folder, pki, port, procedure, sites, limit_s=60):
    """With warnings as failures. `sites` are the numbers of the clients that it needs."""
    clients = []
    for number in sites:
        lfdi = lfdis(pki)[number - 1]
        digits = str(int(lfdi[:9], 16))
        check = next(last for last in range(10) if (sum(map(int, digits)) + last) % 10 == 0)
        clients.append(
            {"id": f"site{number}", "type": "device", "lfdi": lfdi, "sfdi": int(f"{digits}{check}")}
            | {"certificate_file": str(pki / f"site-{number}.pem")}
            | {"key_file": str(pki / f"site-{number}.key")}
            | {"pen": 28547, "pin": 111115, "max_watts": 5000}
        )
    server = {"device_capability_uri": f"https://127.0.0.1:{port}/dcap", "verify_ssl": True}
    server["serca_pem_file"] = str(pki / "ca.pem")
    folder.mkdir()
    settings = {"output_dir": str(folder), "server": server, "clients": clients}
    (folder / ".cactus.yaml").write_text(json.dumps(settings))
    command = [cactus, "run", "--headless", "--strict", "--timeout", str(limit_s), procedure]
    command += [client["id"] for client in clients]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=limit_s + 90)
