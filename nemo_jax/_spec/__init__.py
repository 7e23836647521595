"""What users ask for, as frozen and checked values."""

from nemo_jax._spec.event import ASSOCIATIONS, Event
from nemo_jax._spec.model import Spec
from nemo_jax._spec.noise import Noise
from nemo_jax._spec.prior import Prior
from nemo_jax._spec.settings import Settings
from nemo_jax._spec.terms import Concurrent, Historical, Term

__all__ = [
    "ASSOCIATIONS",
    "Concurrent",
    "Event",
    "Historical",
    "Noise",
    "Prior",
    "Settings",
    "Spec",
    "Term",
]
