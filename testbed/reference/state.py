"""The state of `auto_adagrad_norm` for a list of arrays, as plain dicts."""

from typing import Any

import numpy as np

from testbed.reference.arrays import Array, as_rows, double, is_stack

State = dict[str, Any]
_OF_THE_RUN = """step_size last_rate held_rate held_for time time_floor distance
    recent_cosine long_run_cosine squared_cosine difference_squared_cosine
    mean_outward_sign log_late_factor"""
_OF_A_SAMPLE = """row_shift column_shift origin displacement gradient_sum last_scaled
    last_difference"""
_OF_AN_ARRAY = """weight_rms autocorrelation numerator expected_lag jump_count
    array_distance array_step_size mean_square gradient_count"""


def init(params: list[Array], whiten: bool = False, momentum: bool = False) -> State:
    mean_size = np.mean([x.size for x in params])
    sample_count = np.clip(2 ** round(np.log2(mean_size) / 2), 256, 4096)

    def init_array(param: Array) -> State:
        m, n = as_rows(param).shape
        array = {field: np.zeros(sample_count) for field in _OF_A_SAMPLE.split()}
        array |= dict.fromkeys(_OF_AN_ARRAY.split(), 0.0) | {"rows": np.zeros(m)}
        if n > 1:
            array["columns"] = np.zeros(n)
        if momentum or n == 1 or (whiten and m * n <= 2048):
            array["average"] = np.zeros((m, n))
        if whiten and n > 1:
            count = param.shape[0] if is_stack(param.shape) else 1
            rank = min(15, m // 2, n // count // 2)
            array["left"] = np.zeros((count, m, rank))
            array["right"] = np.zeros((count, n // count, rank))
            array["values"] = np.zeros((2, count, rank))
            array["trace"] = np.zeros(count)
        return array

    run = dict.fromkeys(_OF_THE_RUN.split(), 0.0)
    return run | {"damping": 1.0, "arrays": list(map(init_array, params))}


def unpack(state: Any, params: list[Array]) -> State:
    """From the package's state."""
    names = [f"#{index}" for index in range(len(params))]

    def unpack_array(name: str, param: Array, average: Array | None) -> State:
        own, place = state.arrays[name], sorted(names).index(name)
        average = own.small_average if average is None else average
        array = {field: double(x)[place] for field, x in state.table._asdict().items()}
        array["rows"] = double(own.row_moments).ravel()
        if own.column_moments is not None:
            array["columns"] = double(own.column_moments).ravel()
        if average is not None:
            array["average"] = as_rows(double(average))
        if (sketch := own.sketch) is not None:
            count = param.shape[0] if is_stack(param.shape) else 1
            rank = sketch.values.shape[-1]
            array["left"] = double(sketch.left).reshape(count, -1, rank)
            array["right"] = double(sketch.right).reshape(count, -1, rank)
            array["values"] = double(sketch.values).reshape(2, count, rank)
            array["trace"] = double(sketch.trace).reshape(count)
        return array

    rule = {field: double(x) for field, x in state.rule._asdict().items()}
    rule["damping"] = np.exp(rule.pop("log_damping"))
    averages = state.average or [None] * len(params)
    arrays = list(map(unpack_array, names, params, averages))
    return {**rule, "arrays": arrays}
