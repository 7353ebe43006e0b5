"""The classes that pickles of earlier formats name, in the modules where they look."""

import sys
import types
from collections import namedtuple

from adanorm_optax import _auto, _guard
from adanorm_optax._adagrad import transform
from adanorm_optax._auto import scaling, state

AutoAdaGradNormState = namedtuple(
    "AutoAdaGradNormState", "count step estimate leaves average"
)
Estimate = namedtuple(
    "Estimate", "unit distance progress coherence moment_weight path_weight"
)
Moments = namedtuple("Moments", "rows columns")
LeafState = namedtuple(
    "LeafState", "scale moments picks displacement mean_gradient last_direction average"
)
SavedSketch = namedtuple("SavedSketch", "left right values trace marks pinned")
WhitenedLeafState = namedtuple("WhitenedLeafState", "plain sketch")
ZeroNonfiniteState = namedtuple(
    "ZeroNonfiniteState", "updates bad_updates last_bad_update path_digests"
)
AutoState = namedtuple("AutoState", "count rule table arrays average")
Table = namedtuple(
    "Table",
    "row_shift column_shift origin gradient_sum last_scaled measured_magnitude "
    "persistence progress reach mean_square",
)
StepRule = namedtuple(
    "StepRule",
    "step_size last_rate held_rate held_for time least_time distance coherence "
    "recent_cosine usual_cosine log_damping",
)

_of_auto = {
    kind.__name__: kind
    for kind in (
        AutoAdaGradNormState,
        Estimate,
        Moments,
        LeafState,
        SavedSketch,
        WhitenedLeafState,
    )
}
vars(state).update(_of_auto, AutoState=AutoState, Table=Table, StepRule=StepRule)
vars(_auto).update(AutoAdaGradNormState=AutoAdaGradNormState)
vars(scaling).update(Moments=Moments)
vars(_guard).update(ZeroNonfiniteState=ZeroNonfiniteState)

_gone = types.ModuleType("adanorm_optax._auto.formats")
vars(_gone).update(_of_auto, Sketch=SavedSketch)
for _name in ("_auto_leaf", "_distance", "_factored"):
    sys.modules[f"adanorm_optax.{_name}"] = _gone
for _name in ("estimate", "formats", "sketch"):
    sys.modules[f"adanorm_optax._auto.{_name}"] = _gone
sys.modules["adanorm_optax._transform"] = transform
