"""A study that needs no other file."""

from attrs import evolve

from backoff_fw._data.disturbances import with_data
from backoff_fw._errors import Mistake, StudyError
from backoff_fw._models.model import Model
from backoff_fw._plugins.registry import Registry
from backoff_fw._study.matrices import names_a_file, read_column, read_matrix, written_out
from backoff_fw._study.schema import Matrix, alternatives, field_types
from backoff_fw._study.study import Study


def portable(study: Study, registry: Registry) -> Study:
    """The study with its files read in, for a worker or for the record of a run."""
    study = evolve(study, path=study.path and study.path.absolute(), text="")
    mistakes = list[Mistake]()
    filled = with_data(study, mistakes)
    study = study if mistakes else filled
    model = study.tables.get("model")
    if not isinstance(model, dict):
        return study
    try:
        part: type[Model] = registry.part(Model, str(model.get("kind", "ode")))
        kinds = field_types(part.Options)
        matrices = {
            key: written_out(read_matrix(value, study.folder))
            for key, value in model.items()
            if Matrix in alternatives(kinds.get(key)) and isinstance(value, str)
        }
        if isinstance(given := model.get("parameters"), dict):
            files = {name: value for name, value in given.items() if names_a_file(value)}
            read = {name: list(read_column(value, study.folder)) for name, value in files.items()}
            matrices["parameters"] = given | read
    except StudyError:
        return study  # Its run reports the mistake.
    return evolve(study, tables={**study.tables, "model": model | matrices})
