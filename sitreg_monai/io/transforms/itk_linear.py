"""The LPS matrix of each of ITK's linear transforms."""

import numpy as np

from ...geometry.grid import homogeneous
from .itk_records import Record

_WITH_A_MATRIX = (
    "AffineTransform",
    "MatrixOffsetTransformBase",
    "Rigid3DTransform",
    "ScalableAffineTransform",
    "FixedCenterOfRotationAffineTransform",
)
_PLANAR = ("Euler2DTransform", "Rigid2DTransform")


def linear_matrix(record: Record) -> np.ndarray:
    kind, n, parameters, fixed = record
    assert parameters is not None and fixed is not None  # noqa: PT018
    if kind == "IdentityTransform":
        return np.eye(n + 1)
    if kind == "TranslationTransform":
        return homogeneous(np.eye(n), counted(parameters, n))
    if kind in _WITH_A_MATRIX:
        linear, translation = np.split(counted(parameters, n * n + n), [n * n])
    elif kind in _PLANAR:
        linear = _rotation("z", counted(parameters, 3)[:1])[:2, :2]
        translation = parameters[1:]
    elif kind == "Similarity2DTransform":
        linear = counted(parameters, 4)[0] * _rotation("z", parameters[1:2])[:2, :2]
        translation = parameters[2:]
    elif kind == "Euler3DTransform":
        x, y, z = counted(parameters, 6)[:3]
        linear = _rotation("xyz", [x, y, z]) if fixed[3:].any() else _rotation("yxz", [y, x, z])
        translation = parameters[3:]
        fixed = fixed[:3]
    elif kind in ("VersorRigid3DTransform", "Similarity3DTransform"):
        is_scaled = kind.startswith("Similarity")
        linear = _versor(counted(parameters, 6 + is_scaled)[:3]) * (parameters[6] if is_scaled else 1)
        translation = parameters[3:6]
    else:
        return _by_itk(record)
    linear = linear.reshape(n, n)
    centre = counted(fixed, n)
    return homogeneous(linear, translation + centre - linear @ centre)


def counted(numbers: np.ndarray, count: int) -> np.ndarray:
    if len(numbers) != count:
        raise ValueError(f"it is truncated or damaged: it has {len(numbers)} numbers where {count} belong")
    return numbers


def _rotation(axes: str, angles: np.ndarray | list[float]) -> np.ndarray:
    from scipy.spatial.transform import Rotation

    return Rotation.from_euler(axes, np.squeeze(angles)).as_matrix()


def _versor(vector: np.ndarray) -> np.ndarray:
    from scipy.spatial.transform import Rotation

    return Rotation.from_quat([*vector, np.sqrt(max(1 - vector @ vector, 0))]).as_matrix()


def _by_itk(record: Record) -> np.ndarray:
    """The rarer kinds are worth the wait for ITK."""
    refusal = ValueError(f"it holds a {record.kind}, which is not read here; export it as a displacement field")
    if not any(word in record.kind for word in ("Affine", "Centered", "Rigid", "Scale", "Versor")):
        raise refusal
    import itk

    classes = getattr(itk, record.kind, {})
    wrapped = [key for key in ((itk.D, record.n), (itk.D,)) if key in classes.keys()]  # noqa: SIM118
    transform = classes[wrapped[0]].New() if wrapped else None
    if transform is None or transform.GetInputSpaceDimension() != record.n:
        raise refusal
    assert record.parameters is not None and record.fixed is not None  # noqa: PT018
    numbers = type(transform.GetParameters())
    if not (record.kind.endswith("2DTransform") and not len(record.fixed)):  # their centre is a parameter
        counted(record.fixed[: record.n], record.n)
        transform.SetFixedParameters(numbers(record.fixed.tolist()))
    transform.SetParameters(numbers(counted(record.parameters, transform.GetNumberOfParameters()).tolist()))
    corners = np.eye(record.n + 1, record.n, -1)
    origin, *ends = (np.array(transform.TransformPoint(point.tolist())) for point in corners)
    return homogeneous((np.array(ends) - origin).T, origin)
