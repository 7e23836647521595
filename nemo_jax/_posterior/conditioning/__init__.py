"""Subjects' scores given their own rows, one draw for each draw of the model.

It is the one way in which every answer treats a subject whose scores are not stored. All subjects
and draws are taken together, yet none's result depends on which others are there.
"""

from nemo_jax._posterior.conditioning.condition import condition, given_outer, in_any_order
from nemo_jax._posterior.conditioning.draws import Conditioned
from nemo_jax._posterior.conditioning.target import Known

__all__ = ["Conditioned", "Known", "condition", "given_outer", "in_any_order"]
