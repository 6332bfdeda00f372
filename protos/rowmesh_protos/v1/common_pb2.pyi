from rowmesh_protos.v1 import regression_pb2 as _regression_pb2
from google.protobuf.internal import containers as _containers
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from typing import ClassVar as _ClassVar, Iterable as _Iterable, Mapping as _Mapping, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class Array(_message.Message):
    __slots__ = ("length", "values", "positions")
    LENGTH_FIELD_NUMBER: _ClassVar[int]
    VALUES_FIELD_NUMBER: _ClassVar[int]
    POSITIONS_FIELD_NUMBER: _ClassVar[int]
    length: int
    values: bytes
    positions: bytes
    def __init__(self, length: _Optional[int] = ..., values: _Optional[bytes] = ..., positions: _Optional[bytes] = ...) -> None: ...

class Piece(_message.Message):
    __slots__ = ("total_bytes", "data")
    TOTAL_BYTES_FIELD_NUMBER: _ClassVar[int]
    DATA_FIELD_NUMBER: _ClassVar[int]
    total_bytes: int
    data: bytes
    def __init__(self, total_bytes: _Optional[int] = ..., data: _Optional[bytes] = ...) -> None: ...

class Neighbours(_message.Message):
    __slots__ = ("peers",)
    PEERS_FIELD_NUMBER: _ClassVar[int]
    peers: _containers.RepeatedScalarFieldContainer[int]
    def __init__(self, peers: _Optional[_Iterable[int]] = ...) -> None: ...

class Job(_message.Message):
    __slots__ = ("id", "peers", "graph", "root", "columns", "objective", "method", "penalty", "weights", "nonnegative", "finish", "step", "delta_bar", "delta", "tol", "timeout", "grace", "own_rows", "names", "sigma", "paired", "shared", "keep_local", "base", "receipts", "row_peers", "untouched", "model", "quantile", "threshold", "lower", "upper", "keep_residuals", "real", "matrix_free", "cohort")
    ID_FIELD_NUMBER: _ClassVar[int]
    PEERS_FIELD_NUMBER: _ClassVar[int]
    GRAPH_FIELD_NUMBER: _ClassVar[int]
    ROOT_FIELD_NUMBER: _ClassVar[int]
    COLUMNS_FIELD_NUMBER: _ClassVar[int]
    OBJECTIVE_FIELD_NUMBER: _ClassVar[int]
    METHOD_FIELD_NUMBER: _ClassVar[int]
    PENALTY_FIELD_NUMBER: _ClassVar[int]
    WEIGHTS_FIELD_NUMBER: _ClassVar[int]
    NONNEGATIVE_FIELD_NUMBER: _ClassVar[int]
    FINISH_FIELD_NUMBER: _ClassVar[int]
    STEP_FIELD_NUMBER: _ClassVar[int]
    DELTA_BAR_FIELD_NUMBER: _ClassVar[int]
    DELTA_FIELD_NUMBER: _ClassVar[int]
    TOL_FIELD_NUMBER: _ClassVar[int]
    TIMEOUT_FIELD_NUMBER: _ClassVar[int]
    GRACE_FIELD_NUMBER: _ClassVar[int]
    OWN_ROWS_FIELD_NUMBER: _ClassVar[int]
    NAMES_FIELD_NUMBER: _ClassVar[int]
    SIGMA_FIELD_NUMBER: _ClassVar[int]
    PAIRED_FIELD_NUMBER: _ClassVar[int]
    SHARED_FIELD_NUMBER: _ClassVar[int]
    KEEP_LOCAL_FIELD_NUMBER: _ClassVar[int]
    BASE_FIELD_NUMBER: _ClassVar[int]
    RECEIPTS_FIELD_NUMBER: _ClassVar[int]
    ROW_PEERS_FIELD_NUMBER: _ClassVar[int]
    UNTOUCHED_FIELD_NUMBER: _ClassVar[int]
    MODEL_FIELD_NUMBER: _ClassVar[int]
    QUANTILE_FIELD_NUMBER: _ClassVar[int]
    THRESHOLD_FIELD_NUMBER: _ClassVar[int]
    LOWER_FIELD_NUMBER: _ClassVar[int]
    UPPER_FIELD_NUMBER: _ClassVar[int]
    KEEP_RESIDUALS_FIELD_NUMBER: _ClassVar[int]
    REAL_FIELD_NUMBER: _ClassVar[int]
    MATRIX_FREE_FIELD_NUMBER: _ClassVar[int]
    COHORT_FIELD_NUMBER: _ClassVar[int]
    id: str
    peers: _containers.RepeatedScalarFieldContainer[str]
    graph: _containers.RepeatedCompositeFieldContainer[Neighbours]
    root: int
    columns: int
    objective: str
    method: str
    penalty: float
    weights: Array
    nonnegative: bool
    finish: bool
    step: float
    delta_bar: float
    delta: float
    tol: float
    timeout: float
    grace: float
    own_rows: bool
    names: _containers.RepeatedScalarFieldContainer[str]
    sigma: float
    paired: bool
    shared: int
    keep_local: bool
    base: str
    receipts: _containers.RepeatedScalarFieldContainer[bytes]
    row_peers: bytes
    untouched: int
    model: _regression_pb2.Model
    quantile: float
    threshold: float
    lower: bytes
    upper: bytes
    keep_residuals: bool
    real: bool
    matrix_free: bool
    cohort: _regression_pb2.Cohort
    def __init__(self, id: _Optional[str] = ..., peers: _Optional[_Iterable[str]] = ..., graph: _Optional[_Iterable[_Union[Neighbours, _Mapping]]] = ..., root: _Optional[int] = ..., columns: _Optional[int] = ..., objective: _Optional[str] = ..., method: _Optional[str] = ..., penalty: _Optional[float] = ..., weights: _Optional[_Union[Array, _Mapping]] = ..., nonnegative: bool = ..., finish: bool = ..., step: _Optional[float] = ..., delta_bar: _Optional[float] = ..., delta: _Optional[float] = ..., tol: _Optional[float] = ..., timeout: _Optional[float] = ..., grace: _Optional[float] = ..., own_rows: bool = ..., names: _Optional[_Iterable[str]] = ..., sigma: _Optional[float] = ..., paired: bool = ..., shared: _Optional[int] = ..., keep_local: bool = ..., base: _Optional[str] = ..., receipts: _Optional[_Iterable[bytes]] = ..., row_peers: _Optional[bytes] = ..., untouched: _Optional[int] = ..., model: _Optional[_Union[_regression_pb2.Model, _Mapping]] = ..., quantile: _Optional[float] = ..., threshold: _Optional[float] = ..., lower: _Optional[bytes] = ..., upper: _Optional[bytes] = ..., keep_residuals: bool = ..., real: bool = ..., matrix_free: bool = ..., cohort: _Optional[_Union[_regression_pb2.Cohort, _Mapping]] = ...) -> None: ...

class SignedJob(_message.Message):
    __slots__ = ("job", "certificate", "signature", "analyst")
    JOB_FIELD_NUMBER: _ClassVar[int]
    CERTIFICATE_FIELD_NUMBER: _ClassVar[int]
    SIGNATURE_FIELD_NUMBER: _ClassVar[int]
    ANALYST_FIELD_NUMBER: _ClassVar[int]
    job: bytes
    certificate: bytes
    signature: bytes
    analyst: str
    def __init__(self, job: _Optional[bytes] = ..., certificate: _Optional[bytes] = ..., signature: _Optional[bytes] = ..., analyst: _Optional[str] = ...) -> None: ...

class Attendance(_message.Message):
    __slots__ = ("peer", "incarnation", "seal")
    PEER_FIELD_NUMBER: _ClassVar[int]
    INCARNATION_FIELD_NUMBER: _ClassVar[int]
    SEAL_FIELD_NUMBER: _ClassVar[int]
    peer: int
    incarnation: int
    seal: bytes
    def __init__(self, peer: _Optional[int] = ..., incarnation: _Optional[int] = ..., seal: _Optional[bytes] = ...) -> None: ...

class Verdict(_message.Message):
    __slots__ = ("status", "message", "x", "value", "residual", "gap", "tag", "dual_scale", "sums", "rank", "finish", "polished", "estimates", "refused", "undetermined", "cells")
    STATUS_FIELD_NUMBER: _ClassVar[int]
    MESSAGE_FIELD_NUMBER: _ClassVar[int]
    X_FIELD_NUMBER: _ClassVar[int]
    VALUE_FIELD_NUMBER: _ClassVar[int]
    RESIDUAL_FIELD_NUMBER: _ClassVar[int]
    GAP_FIELD_NUMBER: _ClassVar[int]
    TAG_FIELD_NUMBER: _ClassVar[int]
    DUAL_SCALE_FIELD_NUMBER: _ClassVar[int]
    SUMS_FIELD_NUMBER: _ClassVar[int]
    RANK_FIELD_NUMBER: _ClassVar[int]
    FINISH_FIELD_NUMBER: _ClassVar[int]
    POLISHED_FIELD_NUMBER: _ClassVar[int]
    ESTIMATES_FIELD_NUMBER: _ClassVar[int]
    REFUSED_FIELD_NUMBER: _ClassVar[int]
    UNDETERMINED_FIELD_NUMBER: _ClassVar[int]
    CELLS_FIELD_NUMBER: _ClassVar[int]
    status: str
    message: str
    x: Array
    value: float
    residual: float
    gap: float
    tag: int
    dual_scale: float
    sums: int
    rank: int
    finish: str
    polished: bool
    estimates: _regression_pb2.Estimates
    refused: bool
    undetermined: Array
    cells: _regression_pb2.Cells
    def __init__(self, status: _Optional[str] = ..., message: _Optional[str] = ..., x: _Optional[_Union[Array, _Mapping]] = ..., value: _Optional[float] = ..., residual: _Optional[float] = ..., gap: _Optional[float] = ..., tag: _Optional[int] = ..., dual_scale: _Optional[float] = ..., sums: _Optional[int] = ..., rank: _Optional[int] = ..., finish: _Optional[str] = ..., polished: bool = ..., estimates: _Optional[_Union[_regression_pb2.Estimates, _Mapping]] = ..., refused: bool = ..., undetermined: _Optional[_Union[Array, _Mapping]] = ..., cells: _Optional[_Union[_regression_pb2.Cells, _Mapping]] = ...) -> None: ...
