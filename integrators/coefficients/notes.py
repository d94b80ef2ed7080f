"""What was learned of a model from calling its coefficients."""

from dataclasses import dataclass

from integrators.coefficients.reading import Coefficient


@dataclass(frozen=True)
class ModelNotes:
    """Whether any coefficient is scalar code, and the text of each warning that one earned."""

    path_by_path: bool
    couples_paths: str | None
    swapped_arguments: str | None
    has_jacobian: bool = False


def model_notes(sde: object) -> ModelNotes:
    parts = [part for part in vars(sde).values() if isinstance(part, Coefficient)]
    return ModelNotes(
        couples_paths=next(filter(None, (part.couples_paths for part in parts)), None),
        swapped_arguments=next(filter(None, (part.swapped_arguments for part in parts)), None),
        path_by_path=any(part.path_by_path for part in parts),
        has_jacobian=any(part.name == "jacobian" for part in parts),
    )
