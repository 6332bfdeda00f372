from rowmesh_protos.v1 import common_pb2 as _common_pb2
from rowmesh_protos.v1 import regression_pb2 as _regression_pb2
from google.protobuf.internal import containers as _containers
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from typing import ClassVar as _ClassVar, Iterable as _Iterable, Mapping as _Mapping, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class Frame(_message.Message):
    __slots__ = ("join", "piece", "packet")
    JOIN_FIELD_NUMBER: _ClassVar[int]
    PIECE_FIELD_NUMBER: _ClassVar[int]
    PACKET_FIELD_NUMBER: _ClassVar[int]
    join: Join
    piece: _common_pb2.Piece
    packet: bytes
    def __init__(self, join: _Optional[_Union[Join, _Mapping]] = ..., piece: _Optional[_Union[_common_pb2.Piece, _Mapping]] = ..., packet: _Optional[bytes] = ...) -> None: ...

class Join(_message.Message):
    __slots__ = ("job", "running", "protocol", "attendance")
    JOB_FIELD_NUMBER: _ClassVar[int]
    RUNNING_FIELD_NUMBER: _ClassVar[int]
    PROTOCOL_FIELD_NUMBER: _ClassVar[int]
    ATTENDANCE_FIELD_NUMBER: _ClassVar[int]
    job: str
    running: _common_pb2.SignedJob
    protocol: int
    attendance: _containers.RepeatedCompositeFieldContainer[_common_pb2.Attendance]
    def __init__(self, job: _Optional[str] = ..., running: _Optional[_Union[_common_pb2.SignedJob, _Mapping]] = ..., protocol: _Optional[int] = ..., attendance: _Optional[_Iterable[_Union[_common_pb2.Attendance, _Mapping]]] = ...) -> None: ...

class Packet(_message.Message):
    __slots__ = ("job", "hop", "state", "ask", "answer", "decline", "outage", "verdict", "received")
    JOB_FIELD_NUMBER: _ClassVar[int]
    HOP_FIELD_NUMBER: _ClassVar[int]
    STATE_FIELD_NUMBER: _ClassVar[int]
    ASK_FIELD_NUMBER: _ClassVar[int]
    ANSWER_FIELD_NUMBER: _ClassVar[int]
    DECLINE_FIELD_NUMBER: _ClassVar[int]
    OUTAGE_FIELD_NUMBER: _ClassVar[int]
    VERDICT_FIELD_NUMBER: _ClassVar[int]
    RECEIVED_FIELD_NUMBER: _ClassVar[int]
    job: str
    hop: int
    state: State
    ask: Ask
    answer: Answer
    decline: Decline
    outage: Outage
    verdict: _common_pb2.Verdict
    received: Nothing
    def __init__(self, job: _Optional[str] = ..., hop: _Optional[int] = ..., state: _Optional[_Union[State, _Mapping]] = ..., ask: _Optional[_Union[Ask, _Mapping]] = ..., answer: _Optional[_Union[Answer, _Mapping]] = ..., decline: _Optional[_Union[Decline, _Mapping]] = ..., outage: _Optional[_Union[Outage, _Mapping]] = ..., verdict: _Optional[_Union[_common_pb2.Verdict, _Mapping]] = ..., received: _Optional[_Union[Nothing, _Mapping]] = ...) -> None: ...

class Nothing(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class State(_message.Message):
    __slots__ = ("era", "stride", "life", "count", "vector", "anchored", "earlier")
    ERA_FIELD_NUMBER: _ClassVar[int]
    STRIDE_FIELD_NUMBER: _ClassVar[int]
    LIFE_FIELD_NUMBER: _ClassVar[int]
    COUNT_FIELD_NUMBER: _ClassVar[int]
    VECTOR_FIELD_NUMBER: _ClassVar[int]
    ANCHORED_FIELD_NUMBER: _ClassVar[int]
    EARLIER_FIELD_NUMBER: _ClassVar[int]
    era: int
    stride: float
    life: int
    count: int
    vector: bytes
    anchored: bool
    earlier: bytes
    def __init__(self, era: _Optional[int] = ..., stride: _Optional[float] = ..., life: _Optional[int] = ..., count: _Optional[int] = ..., vector: _Optional[bytes] = ..., anchored: bool = ..., earlier: _Optional[bytes] = ...) -> None: ...

class WaveId(_message.Message):
    __slots__ = ("number", "origin")
    NUMBER_FIELD_NUMBER: _ClassVar[int]
    ORIGIN_FIELD_NUMBER: _ClassVar[int]
    number: int
    origin: int
    def __init__(self, number: _Optional[int] = ..., origin: _Optional[int] = ...) -> None: ...

class Ask(_message.Message):
    __slots__ = ("wave", "flood", "pause", "exponents", "units", "keys", "roster", "totals", "column_squares", "survey", "gram_block", "mixed_gram", "product", "probe", "veto", "scales", "squares_of", "terms", "doubt", "eliminate", "fit", "census", "tally", "gather", "sketch")
    WAVE_FIELD_NUMBER: _ClassVar[int]
    FLOOD_FIELD_NUMBER: _ClassVar[int]
    PAUSE_FIELD_NUMBER: _ClassVar[int]
    EXPONENTS_FIELD_NUMBER: _ClassVar[int]
    UNITS_FIELD_NUMBER: _ClassVar[int]
    KEYS_FIELD_NUMBER: _ClassVar[int]
    ROSTER_FIELD_NUMBER: _ClassVar[int]
    TOTALS_FIELD_NUMBER: _ClassVar[int]
    COLUMN_SQUARES_FIELD_NUMBER: _ClassVar[int]
    SURVEY_FIELD_NUMBER: _ClassVar[int]
    GRAM_BLOCK_FIELD_NUMBER: _ClassVar[int]
    MIXED_GRAM_FIELD_NUMBER: _ClassVar[int]
    PRODUCT_FIELD_NUMBER: _ClassVar[int]
    PROBE_FIELD_NUMBER: _ClassVar[int]
    VETO_FIELD_NUMBER: _ClassVar[int]
    SCALES_FIELD_NUMBER: _ClassVar[int]
    SQUARES_OF_FIELD_NUMBER: _ClassVar[int]
    TERMS_FIELD_NUMBER: _ClassVar[int]
    DOUBT_FIELD_NUMBER: _ClassVar[int]
    ELIMINATE_FIELD_NUMBER: _ClassVar[int]
    FIT_FIELD_NUMBER: _ClassVar[int]
    CENSUS_FIELD_NUMBER: _ClassVar[int]
    TALLY_FIELD_NUMBER: _ClassVar[int]
    GATHER_FIELD_NUMBER: _ClassVar[int]
    SKETCH_FIELD_NUMBER: _ClassVar[int]
    wave: WaveId
    flood: bool
    pause: bool
    exponents: _containers.RepeatedScalarFieldContainer[int]
    units: _common_pb2.Array
    keys: Nothing
    roster: Roster
    totals: Nothing
    column_squares: Nothing
    survey: Survey
    gram_block: GramBlock
    mixed_gram: MixedGram
    product: Product
    probe: Probe
    veto: Veto
    scales: Totals
    squares_of: _common_pb2.Array
    terms: Terms
    doubt: Doubt
    eliminate: Eliminate
    fit: _regression_pb2.FitQuery
    census: Nothing
    tally: Roster
    gather: Collect
    sketch: Sketch
    def __init__(self, wave: _Optional[_Union[WaveId, _Mapping]] = ..., flood: bool = ..., pause: bool = ..., exponents: _Optional[_Iterable[int]] = ..., units: _Optional[_Union[_common_pb2.Array, _Mapping]] = ..., keys: _Optional[_Union[Nothing, _Mapping]] = ..., roster: _Optional[_Union[Roster, _Mapping]] = ..., totals: _Optional[_Union[Nothing, _Mapping]] = ..., column_squares: _Optional[_Union[Nothing, _Mapping]] = ..., survey: _Optional[_Union[Survey, _Mapping]] = ..., gram_block: _Optional[_Union[GramBlock, _Mapping]] = ..., mixed_gram: _Optional[_Union[MixedGram, _Mapping]] = ..., product: _Optional[_Union[Product, _Mapping]] = ..., probe: _Optional[_Union[Probe, _Mapping]] = ..., veto: _Optional[_Union[Veto, _Mapping]] = ..., scales: _Optional[_Union[Totals, _Mapping]] = ..., squares_of: _Optional[_Union[_common_pb2.Array, _Mapping]] = ..., terms: _Optional[_Union[Terms, _Mapping]] = ..., doubt: _Optional[_Union[Doubt, _Mapping]] = ..., eliminate: _Optional[_Union[Eliminate, _Mapping]] = ..., fit: _Optional[_Union[_regression_pb2.FitQuery, _Mapping]] = ..., census: _Optional[_Union[Nothing, _Mapping]] = ..., tally: _Optional[_Union[Roster, _Mapping]] = ..., gather: _Optional[_Union[Collect, _Mapping]] = ..., sketch: _Optional[_Union[Sketch, _Mapping]] = ...) -> None: ...

class Sketch(_message.Message):
    __slots__ = ("number", "columns")
    NUMBER_FIELD_NUMBER: _ClassVar[int]
    COLUMNS_FIELD_NUMBER: _ClassVar[int]
    number: int
    columns: _common_pb2.Array
    def __init__(self, number: _Optional[int] = ..., columns: _Optional[_Union[_common_pb2.Array, _Mapping]] = ...) -> None: ...

class Collect(_message.Message):
    __slots__ = ("tag", "nu_norm")
    TAG_FIELD_NUMBER: _ClassVar[int]
    NU_NORM_FIELD_NUMBER: _ClassVar[int]
    tag: int
    nu_norm: float
    def __init__(self, tag: _Optional[int] = ..., nu_norm: _Optional[float] = ...) -> None: ...

class SignedKey(_message.Message):
    __slots__ = ("peer", "key", "certificate", "signature")
    PEER_FIELD_NUMBER: _ClassVar[int]
    KEY_FIELD_NUMBER: _ClassVar[int]
    CERTIFICATE_FIELD_NUMBER: _ClassVar[int]
    SIGNATURE_FIELD_NUMBER: _ClassVar[int]
    peer: int
    key: bytes
    certificate: bytes
    signature: bytes
    def __init__(self, peer: _Optional[int] = ..., key: _Optional[bytes] = ..., certificate: _Optional[bytes] = ..., signature: _Optional[bytes] = ...) -> None: ...

class Roster(_message.Message):
    __slots__ = ("keys",)
    KEYS_FIELD_NUMBER: _ClassVar[int]
    keys: _containers.RepeatedCompositeFieldContainer[SignedKey]
    def __init__(self, keys: _Optional[_Iterable[_Union[SignedKey, _Mapping]]] = ...) -> None: ...

class Totals(_message.Message):
    __slots__ = ("units", "with_columns", "kept")
    UNITS_FIELD_NUMBER: _ClassVar[int]
    WITH_COLUMNS_FIELD_NUMBER: _ClassVar[int]
    KEPT_FIELD_NUMBER: _ClassVar[int]
    units: _common_pb2.Array
    with_columns: bool
    kept: int
    def __init__(self, units: _Optional[_Union[_common_pb2.Array, _Mapping]] = ..., with_columns: bool = ..., kept: _Optional[int] = ...) -> None: ...

class Survey(_message.Message):
    __slots__ = ("tag", "softness")
    TAG_FIELD_NUMBER: _ClassVar[int]
    SOFTNESS_FIELD_NUMBER: _ClassVar[int]
    tag: int
    softness: float
    def __init__(self, tag: _Optional[int] = ..., softness: _Optional[float] = ...) -> None: ...

class GramBlock(_message.Message):
    __slots__ = ("old", "new")
    OLD_FIELD_NUMBER: _ClassVar[int]
    NEW_FIELD_NUMBER: _ClassVar[int]
    old: _common_pb2.Array
    new: _common_pb2.Array
    def __init__(self, old: _Optional[_Union[_common_pb2.Array, _Mapping]] = ..., new: _Optional[_Union[_common_pb2.Array, _Mapping]] = ...) -> None: ...

class MixedGram(_message.Message):
    __slots__ = ("columns", "mix")
    COLUMNS_FIELD_NUMBER: _ClassVar[int]
    MIX_FIELD_NUMBER: _ClassVar[int]
    columns: _common_pb2.Array
    mix: _common_pb2.Array
    def __init__(self, columns: _Optional[_Union[_common_pb2.Array, _Mapping]] = ..., mix: _Optional[_Union[_common_pb2.Array, _Mapping]] = ...) -> None: ...

class Product(_message.Message):
    __slots__ = ("v",)
    V_FIELD_NUMBER: _ClassVar[int]
    v: _common_pb2.Array
    def __init__(self, v: _Optional[_Union[_common_pb2.Array, _Mapping]] = ...) -> None: ...

class Probe(_message.Message):
    __slots__ = ("x", "u", "base", "with_residual", "tag", "precise", "retain", "by_row", "cut", "gains")
    X_FIELD_NUMBER: _ClassVar[int]
    U_FIELD_NUMBER: _ClassVar[int]
    BASE_FIELD_NUMBER: _ClassVar[int]
    WITH_RESIDUAL_FIELD_NUMBER: _ClassVar[int]
    TAG_FIELD_NUMBER: _ClassVar[int]
    PRECISE_FIELD_NUMBER: _ClassVar[int]
    RETAIN_FIELD_NUMBER: _ClassVar[int]
    BY_ROW_FIELD_NUMBER: _ClassVar[int]
    CUT_FIELD_NUMBER: _ClassVar[int]
    GAINS_FIELD_NUMBER: _ClassVar[int]
    x: _common_pb2.Array
    u: _common_pb2.Array
    base: int
    with_residual: bool
    tag: int
    precise: bool
    retain: int
    by_row: bool
    cut: float
    gains: _containers.RepeatedScalarFieldContainer[float]
    def __init__(self, x: _Optional[_Union[_common_pb2.Array, _Mapping]] = ..., u: _Optional[_Union[_common_pb2.Array, _Mapping]] = ..., base: _Optional[int] = ..., with_residual: bool = ..., tag: _Optional[int] = ..., precise: bool = ..., retain: _Optional[int] = ..., by_row: bool = ..., cut: _Optional[float] = ..., gains: _Optional[_Iterable[float]] = ...) -> None: ...

class Veto(_message.Message):
    __slots__ = ("x", "least_norm", "units", "lenient", "tol")
    X_FIELD_NUMBER: _ClassVar[int]
    LEAST_NORM_FIELD_NUMBER: _ClassVar[int]
    UNITS_FIELD_NUMBER: _ClassVar[int]
    LENIENT_FIELD_NUMBER: _ClassVar[int]
    TOL_FIELD_NUMBER: _ClassVar[int]
    x: _common_pb2.Array
    least_norm: float
    units: _common_pb2.Array
    lenient: bool
    tol: float
    def __init__(self, x: _Optional[_Union[_common_pb2.Array, _Mapping]] = ..., least_norm: _Optional[float] = ..., units: _Optional[_Union[_common_pb2.Array, _Mapping]] = ..., lenient: bool = ..., tol: _Optional[float] = ...) -> None: ...

class Terms(_message.Message):
    __slots__ = ("tag", "cut")
    TAG_FIELD_NUMBER: _ClassVar[int]
    CUT_FIELD_NUMBER: _ClassVar[int]
    tag: int
    cut: float
    def __init__(self, tag: _Optional[int] = ..., cut: _Optional[float] = ...) -> None: ...

class Doubt(_message.Message):
    __slots__ = ("tag", "cut", "x", "floors", "weights", "most")
    TAG_FIELD_NUMBER: _ClassVar[int]
    CUT_FIELD_NUMBER: _ClassVar[int]
    X_FIELD_NUMBER: _ClassVar[int]
    FLOORS_FIELD_NUMBER: _ClassVar[int]
    WEIGHTS_FIELD_NUMBER: _ClassVar[int]
    MOST_FIELD_NUMBER: _ClassVar[int]
    tag: int
    cut: float
    x: _common_pb2.Array
    floors: _common_pb2.Array
    weights: _common_pb2.Array
    most: float
    def __init__(self, tag: _Optional[int] = ..., cut: _Optional[float] = ..., x: _Optional[_Union[_common_pb2.Array, _Mapping]] = ..., floors: _Optional[_Union[_common_pb2.Array, _Mapping]] = ..., weights: _Optional[_Union[_common_pb2.Array, _Mapping]] = ..., most: _Optional[float] = ...) -> None: ...

class Eliminate(_message.Message):
    __slots__ = ("run", "step", "reply", "size", "doubled")
    RUN_FIELD_NUMBER: _ClassVar[int]
    STEP_FIELD_NUMBER: _ClassVar[int]
    REPLY_FIELD_NUMBER: _ClassVar[int]
    SIZE_FIELD_NUMBER: _ClassVar[int]
    DOUBLED_FIELD_NUMBER: _ClassVar[int]
    run: int
    step: int
    reply: _common_pb2.Array
    size: int
    doubled: bool
    def __init__(self, run: _Optional[int] = ..., step: _Optional[int] = ..., reply: _Optional[_Union[_common_pb2.Array, _Mapping]] = ..., size: _Optional[int] = ..., doubled: bool = ...) -> None: ...

class Answer(_message.Message):
    __slots__ = ("wave", "members", "lives", "void", "newest", "parts", "masked", "keys")
    WAVE_FIELD_NUMBER: _ClassVar[int]
    MEMBERS_FIELD_NUMBER: _ClassVar[int]
    LIVES_FIELD_NUMBER: _ClassVar[int]
    VOID_FIELD_NUMBER: _ClassVar[int]
    NEWEST_FIELD_NUMBER: _ClassVar[int]
    PARTS_FIELD_NUMBER: _ClassVar[int]
    MASKED_FIELD_NUMBER: _ClassVar[int]
    KEYS_FIELD_NUMBER: _ClassVar[int]
    wave: WaveId
    members: bytes
    lives: int
    void: bool
    newest: int
    parts: _containers.RepeatedCompositeFieldContainer[_common_pb2.Array]
    masked: bytes
    keys: _containers.RepeatedCompositeFieldContainer[SignedKey]
    def __init__(self, wave: _Optional[_Union[WaveId, _Mapping]] = ..., members: _Optional[bytes] = ..., lives: _Optional[int] = ..., void: bool = ..., newest: _Optional[int] = ..., parts: _Optional[_Iterable[_Union[_common_pb2.Array, _Mapping]]] = ..., masked: _Optional[bytes] = ..., keys: _Optional[_Iterable[_Union[SignedKey, _Mapping]]] = ...) -> None: ...

class Decline(_message.Message):
    __slots__ = ("wave", "newest")
    WAVE_FIELD_NUMBER: _ClassVar[int]
    NEWEST_FIELD_NUMBER: _ClassVar[int]
    wave: WaveId
    newest: int
    def __init__(self, wave: _Optional[_Union[WaveId, _Mapping]] = ..., newest: _Optional[int] = ...) -> None: ...

class Outage(_message.Message):
    __slots__ = ("reporter", "life", "count", "down")
    REPORTER_FIELD_NUMBER: _ClassVar[int]
    LIFE_FIELD_NUMBER: _ClassVar[int]
    COUNT_FIELD_NUMBER: _ClassVar[int]
    DOWN_FIELD_NUMBER: _ClassVar[int]
    reporter: int
    life: int
    count: int
    down: _containers.RepeatedScalarFieldContainer[int]
    def __init__(self, reporter: _Optional[int] = ..., life: _Optional[int] = ..., count: _Optional[int] = ..., down: _Optional[_Iterable[int]] = ...) -> None: ...
