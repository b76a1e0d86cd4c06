"""Small simulated benches for tests."""

import json

from testbed.config.bench import parse_config

SCALAR = {"sr": {"real": [[10]]}, "rd": {"imag": [[10]]}, "rr": {"real": [[10]]}, "sd": None}  # 20 dB


def toml(tables):
    def value(item):
        if isinstance(item, dict):
            return "{" + ", ".join(f"{json.dumps(key)} = {value(part)}" for key, part in item.items()) + "}"
        return json.dumps(item)

    return "".join(f"{key} = {value(item)}\n" for key, item in tables.items())


def bench_text(antennas=(2, 2, 2, 2), *, inr_db=40, links=None, simulation=None, loop=None, **tables):
    """Antennas are (N_s, N_r, M_r, M_d). A link or table given as None is left out."""
    n_s, n_r, m_r, m_d = antennas
    counts = {"source": (n_s, 0), "relay": (n_r, m_r), "destination": (0, m_d)}
    gains_db = {"sr": 15, "rd": 12, "rr": inr_db, "sd": 0}
    links = {link: {"snr_db": gain} for link, gain in gains_db.items()} | (links or {})
    if "assumed" in tables:
        counts, links = {"relay": counts["relay"]}, {"rr": links["rr"]}
    radios = {name: {"backend": "sim", "tx_antennas": n, "rx_antennas": m} for name, (n, m) in counts.items()}
    for name, keys in tables.pop("radios", {}).items():
        radios[name] |= keys
    limits = {"kappa_db": -40, "beta_db": -40}
    whole = {
        "seed": 1,
        "radios": radios,
        "loop": {"frame_samples": 4096, "listen_s": 0.005, "max_turns": 1} | (loop or {}),
        "dynamic_range": limits,
        "simulation": limits | {"links": {k: v for k, v in links.items() if v}} | (simulation or {}),
    }
    return toml({key: item for key, item in (whole | tables).items() if item is not None})


def bench(*args, **keys):
    return parse_config(bench_text(*args, **keys))
