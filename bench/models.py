"""Every model of the benchmark, by name and by set."""

from served import SERVED
from unseen import UNSEEN
from workloads import WORKLOADS

SETS = {"first": WORKLOADS, "served": SERVED, "unseen": UNSEEN}
MODELS = {name: make for models in SETS.values() for name, make in models.items()}
