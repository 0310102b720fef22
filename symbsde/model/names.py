"""Safe identifiers for the user's symbols. A name that is not safe never reaches generated code."""

import keyword
import re
import unicodedata
from collections.abc import Sequence

# It decides the identifiers in a stored declaration, by which stored sweeps are recognised.
_RESERVED = re.compile(
    r"np|math|special|range|int|sqrt|pi|I|O|l|par|frame|out|base|old|new|table|scratch|box|stride|node|point"
    r"|exp|log|a?(sin|cos|tan)h?|erfc?|where|max|min|abs|logistic|softplus|expm1"
    r"|time|later|earlier|weight|states|value|controls|axes|spacing|direction|cap|centre|tangent|near"
    r"|size|u_next|grad|hess|slope|exercised"
    r"|(tmp|fixed|row|line|index|stride|start|axis|spacing|du|ddu|dv|ddv|rough|roughv|capped|near|shift"
    r"|direction|velocity|shear|unshear|origin|width|slide|swell|dslide|dswell|grad|hess|chi)(_\d+)+"
)
# What else generated code calls its own. This list may grow, and a test keeps it complete.
_TAKEN_BY_CODE = re.compile(
    r"values|LinesCode|JumpCode|Switch|u|sens|u_old|u_new|mirror|reached|slack|kept|on_date|change|change_y|parameters|mesh|constants|sweep"
    r"|(Grid|SixthOrder|Paper|PaperDeclared|Jacobian|Adjoint|Sensitivity|Implicit(Sens)?|(Sens)?Projection)Constants"
    r"|table_(at|place|value)|lane|block|Block|PathCode|EquationCode|slice_size|Setup|SetupSlopes|ExpansionTerms|Floats|Point|Sweep"
    r"|numba_kernel|numba_vectorised|Prescribed|PointValue|SweepCode|Discretisation|MapForm|Shape|Source|Singularity"
    r"|(s|u|mean|sens|dsens|ddsens|d[46]u|d[46]sens|w|dw|ddw|const|table|all_table|stage|change|low|high|derived)(_\d+)+"
)


def code_identifiers(identifiers: Sequence[str]) -> dict[str, str]:
    """Other names for those safe identifiers that generated code uses for itself."""
    taken, renamed = set(identifiers), {}
    for name in filter(_TAKEN_BY_CODE.fullmatch, identifiers):
        renamed[name] = name
        while renamed[name] in taken:
            renamed[name] += "_"
        taken.add(renamed[name])
    return renamed


def safe_identifiers(names: Sequence[str]) -> list[str]:
    """One distinct identifier for each name: the name itself wherever that is safe."""
    taken = {name for name in names if _is_safe(name)}
    identifiers = []
    for name in names:
        identifier = name
        if not _is_safe(name):
            identifier = _spell(name)
            while identifier in taken or not _is_safe(identifier):
                identifier += "_"
            taken.add(identifier)
        identifiers.append(identifier)
    return identifiers


def _is_safe(name: str) -> bool:
    plain = re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,39}", name)
    return bool(plain) and not (keyword.iskeyword(name) or _RESERVED.fullmatch(name))


def _spell(name: str) -> str:
    letters = []
    for character in unicodedata.normalize("NFKD", name):
        description = unicodedata.name(character, "")
        letters.append(description.split()[-1].lower() if description.startswith("GREEK") else character)
    words = re.sub(r"[^A-Za-z0-9]+", "_", "".join(letters)).strip("_")[:20]
    return words if words[:1].isalpha() else f"symbol{words}"
