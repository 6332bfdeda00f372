from rowmesh_protos.v1 import common_pb2 as _common_pb2
from rowmesh_protos.v1 import regression_pb2 as _regression_pb2
from google.protobuf.internal import containers as _containers
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from typing import ClassVar as _ClassVar, Iterable as _Iterable, Mapping as _Mapping, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class DescribeRequest(_message.Message):
    __slots__ = ("with_names",)
    WITH_NAMES_FIELD_NUMBER: _ClassVar[int]
    with_names: bool
    def __init__(self, with_names: bool = ...) -> None: ...

class DescribeResponse(_message.Message):
    __slots__ = ("name", "private", "own_rows", "links_up", "jobs", "protocol", "certificate_expires", "state_error", "own_table")
    NAME_FIELD_NUMBER: _ClassVar[int]
    PRIVATE_FIELD_NUMBER: _ClassVar[int]
    OWN_ROWS_FIELD_NUMBER: _ClassVar[int]
    LINKS_UP_FIELD_NUMBER: _ClassVar[int]
    JOBS_FIELD_NUMBER: _ClassVar[int]
    PROTOCOL_FIELD_NUMBER: _ClassVar[int]
    CERTIFICATE_EXPIRES_FIELD_NUMBER: _ClassVar[int]
    STATE_ERROR_FIELD_NUMBER: _ClassVar[int]
    OWN_TABLE_FIELD_NUMBER: _ClassVar[int]
    name: str
    private: bool
    own_rows: OwnRows
    links_up: _containers.RepeatedScalarFieldContainer[str]
    jobs: _containers.RepeatedCompositeFieldContainer[JobState]
    protocol: int
    certificate_expires: int
    state_error: str
    own_table: _regression_pb2.OwnTable
    def __init__(self, name: _Optional[str] = ..., private: bool = ..., own_rows: _Optional[_Union[OwnRows, _Mapping]] = ..., links_up: _Optional[_Iterable[str]] = ..., jobs: _Optional[_Iterable[_Union[JobState, _Mapping]]] = ..., protocol: _Optional[int] = ..., certificate_expires: _Optional[int] = ..., state_error: _Optional[str] = ..., own_table: _Optional[_Union[_regression_pb2.OwnTable, _Mapping]] = ...) -> None: ...

class OwnRows(_message.Message):
    __slots__ = ("rows", "columns", "names", "is_complex", "keep_local", "operator")
    ROWS_FIELD_NUMBER: _ClassVar[int]
    COLUMNS_FIELD_NUMBER: _ClassVar[int]
    NAMES_FIELD_NUMBER: _ClassVar[int]
    IS_COMPLEX_FIELD_NUMBER: _ClassVar[int]
    KEEP_LOCAL_FIELD_NUMBER: _ClassVar[int]
    OPERATOR_FIELD_NUMBER: _ClassVar[int]
    rows: int
    columns: int
    names: _containers.RepeatedScalarFieldContainer[str]
    is_complex: bool
    keep_local: bool
    operator: bool
    def __init__(self, rows: _Optional[int] = ..., columns: _Optional[int] = ..., names: _Optional[_Iterable[str]] = ..., is_complex: bool = ..., keep_local: bool = ..., operator: bool = ...) -> None: ...

class MatchRequest(_message.Message):
    __slots__ = ("salt", "to_seal", "to_unlock")
    class ToUnlockEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: bytes
        def __init__(self, key: _Optional[str] = ..., value: _Optional[bytes] = ...) -> None: ...
    SALT_FIELD_NUMBER: _ClassVar[int]
    TO_SEAL_FIELD_NUMBER: _ClassVar[int]
    TO_UNLOCK_FIELD_NUMBER: _ClassVar[int]
    salt: bytes
    to_seal: bytes
    to_unlock: _containers.ScalarMap[str, bytes]
    def __init__(self, salt: _Optional[bytes] = ..., to_seal: _Optional[bytes] = ..., to_unlock: _Optional[_Mapping[str, bytes]] = ...) -> None: ...

class MatchResponse(_message.Message):
    __slots__ = ("tags", "sealed", "keys", "receipt", "untouched")
    class KeysEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: bytes
        def __init__(self, key: _Optional[str] = ..., value: _Optional[bytes] = ...) -> None: ...
    TAGS_FIELD_NUMBER: _ClassVar[int]
    SEALED_FIELD_NUMBER: _ClassVar[int]
    KEYS_FIELD_NUMBER: _ClassVar[int]
    RECEIPT_FIELD_NUMBER: _ClassVar[int]
    UNTOUCHED_FIELD_NUMBER: _ClassVar[int]
    tags: bytes
    sealed: _containers.RepeatedScalarFieldContainer[bytes]
    keys: _containers.ScalarMap[str, bytes]
    receipt: bytes
    untouched: bytes
    def __init__(self, tags: _Optional[bytes] = ..., sealed: _Optional[_Iterable[bytes]] = ..., keys: _Optional[_Mapping[str, bytes]] = ..., receipt: _Optional[bytes] = ..., untouched: _Optional[bytes] = ...) -> None: ...

class JobState(_message.Message):
    __slots__ = ("id", "state", "rounds")
    ID_FIELD_NUMBER: _ClassVar[int]
    STATE_FIELD_NUMBER: _ClassVar[int]
    ROUNDS_FIELD_NUMBER: _ClassVar[int]
    id: str
    state: str
    rounds: int
    def __init__(self, id: _Optional[str] = ..., state: _Optional[str] = ..., rounds: _Optional[int] = ...) -> None: ...

class ConfigureRequest(_message.Message):
    __slots__ = ("job", "protocol", "rows")
    JOB_FIELD_NUMBER: _ClassVar[int]
    PROTOCOL_FIELD_NUMBER: _ClassVar[int]
    ROWS_FIELD_NUMBER: _ClassVar[int]
    job: _common_pb2.SignedJob
    protocol: int
    rows: _containers.RepeatedCompositeFieldContainer[UploadRequest]
    def __init__(self, job: _Optional[_Union[_common_pb2.SignedJob, _Mapping]] = ..., protocol: _Optional[int] = ..., rows: _Optional[_Iterable[_Union[UploadRequest, _Mapping]]] = ...) -> None: ...

class ConfigureResponse(_message.Message):
    __slots__ = ("protocol",)
    PROTOCOL_FIELD_NUMBER: _ClassVar[int]
    protocol: int
    def __init__(self, protocol: _Optional[int] = ...) -> None: ...

class UploadRequest(_message.Message):
    __slots__ = ("header", "data")
    HEADER_FIELD_NUMBER: _ClassVar[int]
    DATA_FIELD_NUMBER: _ClassVar[int]
    header: RowsHeader
    data: bytes
    def __init__(self, header: _Optional[_Union[RowsHeader, _Mapping]] = ..., data: _Optional[bytes] = ...) -> None: ...

class RowsHeader(_message.Message):
    __slots__ = ("job", "rows", "nonzeros", "is_complex", "weighted")
    JOB_FIELD_NUMBER: _ClassVar[int]
    ROWS_FIELD_NUMBER: _ClassVar[int]
    NONZEROS_FIELD_NUMBER: _ClassVar[int]
    IS_COMPLEX_FIELD_NUMBER: _ClassVar[int]
    WEIGHTED_FIELD_NUMBER: _ClassVar[int]
    job: str
    rows: int
    nonzeros: int
    is_complex: bool
    weighted: bool
    def __init__(self, job: _Optional[str] = ..., rows: _Optional[int] = ..., nonzeros: _Optional[int] = ..., is_complex: bool = ..., weighted: bool = ...) -> None: ...

class UploadResponse(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class StartRequest(_message.Message):
    __slots__ = ("job", "attendance")
    JOB_FIELD_NUMBER: _ClassVar[int]
    ATTENDANCE_FIELD_NUMBER: _ClassVar[int]
    job: str
    attendance: _containers.RepeatedCompositeFieldContainer[_common_pb2.Attendance]
    def __init__(self, job: _Optional[str] = ..., attendance: _Optional[_Iterable[_Union[_common_pb2.Attendance, _Mapping]]] = ...) -> None: ...

class StartResponse(_message.Message):
    __slots__ = ("attendance",)
    ATTENDANCE_FIELD_NUMBER: _ClassVar[int]
    attendance: _common_pb2.Attendance
    def __init__(self, attendance: _Optional[_Union[_common_pb2.Attendance, _Mapping]] = ...) -> None: ...

class WatchRequest(_message.Message):
    __slots__ = ("job", "with_outcome")
    JOB_FIELD_NUMBER: _ClassVar[int]
    WITH_OUTCOME_FIELD_NUMBER: _ClassVar[int]
    job: str
    with_outcome: bool
    def __init__(self, job: _Optional[str] = ..., with_outcome: bool = ...) -> None: ...

class WatchResponse(_message.Message):
    __slots__ = ("rounds", "latest", "piece")
    ROUNDS_FIELD_NUMBER: _ClassVar[int]
    LATEST_FIELD_NUMBER: _ClassVar[int]
    PIECE_FIELD_NUMBER: _ClassVar[int]
    rounds: int
    latest: Sample
    piece: _common_pb2.Piece
    def __init__(self, rounds: _Optional[int] = ..., latest: _Optional[_Union[Sample, _Mapping]] = ..., piece: _Optional[_Union[_common_pb2.Piece, _Mapping]] = ...) -> None: ...

class Sample(_message.Message):
    __slots__ = ("seconds", "rounds", "sums", "hops", "stage", "objective_value", "residual", "gap")
    SECONDS_FIELD_NUMBER: _ClassVar[int]
    ROUNDS_FIELD_NUMBER: _ClassVar[int]
    SUMS_FIELD_NUMBER: _ClassVar[int]
    HOPS_FIELD_NUMBER: _ClassVar[int]
    STAGE_FIELD_NUMBER: _ClassVar[int]
    OBJECTIVE_VALUE_FIELD_NUMBER: _ClassVar[int]
    RESIDUAL_FIELD_NUMBER: _ClassVar[int]
    GAP_FIELD_NUMBER: _ClassVar[int]
    seconds: float
    rounds: int
    sums: int
    hops: int
    stage: str
    objective_value: float
    residual: float
    gap: float
    def __init__(self, seconds: _Optional[float] = ..., rounds: _Optional[int] = ..., sums: _Optional[int] = ..., hops: _Optional[int] = ..., stage: _Optional[str] = ..., objective_value: _Optional[float] = ..., residual: _Optional[float] = ..., gap: _Optional[float] = ...) -> None: ...

class GatherRequest(_message.Message):
    __slots__ = ("job",)
    JOB_FIELD_NUMBER: _ClassVar[int]
    job: str
    def __init__(self, job: _Optional[str] = ...) -> None: ...

class GatherResponse(_message.Message):
    __slots__ = ("piece",)
    PIECE_FIELD_NUMBER: _ClassVar[int]
    piece: _common_pb2.Piece
    def __init__(self, piece: _Optional[_Union[_common_pb2.Piece, _Mapping]] = ...) -> None: ...

class Outcome(_message.Message):
    __slots__ = ("job", "verdict", "estimate", "dual", "rows", "rounds", "hops", "bytes", "seconds", "flow_time", "history", "stale", "residuals", "row_weights")
    JOB_FIELD_NUMBER: _ClassVar[int]
    VERDICT_FIELD_NUMBER: _ClassVar[int]
    ESTIMATE_FIELD_NUMBER: _ClassVar[int]
    DUAL_FIELD_NUMBER: _ClassVar[int]
    ROWS_FIELD_NUMBER: _ClassVar[int]
    ROUNDS_FIELD_NUMBER: _ClassVar[int]
    HOPS_FIELD_NUMBER: _ClassVar[int]
    BYTES_FIELD_NUMBER: _ClassVar[int]
    SECONDS_FIELD_NUMBER: _ClassVar[int]
    FLOW_TIME_FIELD_NUMBER: _ClassVar[int]
    HISTORY_FIELD_NUMBER: _ClassVar[int]
    STALE_FIELD_NUMBER: _ClassVar[int]
    RESIDUALS_FIELD_NUMBER: _ClassVar[int]
    ROW_WEIGHTS_FIELD_NUMBER: _ClassVar[int]
    job: _common_pb2.Job
    verdict: _common_pb2.Verdict
    estimate: _common_pb2.Array
    dual: _common_pb2.Array
    rows: int
    rounds: int
    hops: int
    bytes: int
    seconds: float
    flow_time: float
    history: _containers.RepeatedCompositeFieldContainer[Sample]
    stale: bool
    residuals: _common_pb2.Array
    row_weights: _common_pb2.Array
    def __init__(self, job: _Optional[_Union[_common_pb2.Job, _Mapping]] = ..., verdict: _Optional[_Union[_common_pb2.Verdict, _Mapping]] = ..., estimate: _Optional[_Union[_common_pb2.Array, _Mapping]] = ..., dual: _Optional[_Union[_common_pb2.Array, _Mapping]] = ..., rows: _Optional[int] = ..., rounds: _Optional[int] = ..., hops: _Optional[int] = ..., bytes: _Optional[int] = ..., seconds: _Optional[float] = ..., flow_time: _Optional[float] = ..., history: _Optional[_Iterable[_Union[Sample, _Mapping]]] = ..., stale: bool = ..., residuals: _Optional[_Union[_common_pb2.Array, _Mapping]] = ..., row_weights: _Optional[_Union[_common_pb2.Array, _Mapping]] = ...) -> None: ...

class CancelRequest(_message.Message):
    __slots__ = ("job", "for_good")
    JOB_FIELD_NUMBER: _ClassVar[int]
    FOR_GOOD_FIELD_NUMBER: _ClassVar[int]
    job: str
    for_good: bool
    def __init__(self, job: _Optional[str] = ..., for_good: bool = ...) -> None: ...

class CancelResponse(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class Beat(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...
