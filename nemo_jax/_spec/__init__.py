"""What users ask for, as frozen and checked values."""

from nemo_jax._spec.model import Spec
from nemo_jax._spec.prior import Prior
from nemo_jax._spec.settings import Settings
from nemo_jax._spec.terms import Concurrent, Historical, Term

__all__ = ["Concurrent", "Historical", "Prior", "Settings", "Spec", "Term"]
