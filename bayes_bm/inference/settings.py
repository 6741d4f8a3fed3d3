"""How to sample."""

from dataclasses import dataclass

from bayes_bm.arguments import require_probability, require_whole
from bayes_bm.errors import SpecError, suggest

METHODS = ("auto", "nuts", "pymc")
FORMS = ("marginal", "latent")


@dataclass(frozen=True)
class Settings:
    """The arguments of `Model.fit` that decide its draws."""

    seed: int
    draws: int = 1000
    chains: int = 4
    method: str = "auto"
    tune: int = 300
    target_accept: float = 0.85
    form: str = "marginal"
    exact: bool = False

    def __post_init__(self) -> None:
        for name, least in (("draws", 10), ("chains", 1), ("tune", 20)):
            require_whole(name, getattr(self, name), least)
            object.__setattr__(self, name, int(getattr(self, name)))
        require_probability("target_accept", self.target_accept)
        if self.method not in METHODS:
            raise SpecError(f"Unknown method {self.method!r}. {suggest(self.method, METHODS)}")
        require_form(self.form)
        if not isinstance(self.exact, bool):
            raise SpecError(f"exact must be True or False, not {self.exact!r}.")
        if self.form != "marginal" and self.method != "pymc":
            raise SpecError(f'form={self.form!r} needs method="pymc".')


def require_form(form: object) -> None:
    """Refuse an unknown form of the PyMC model."""
    if form not in FORMS:
        raise SpecError(f"Unknown form {form!r}. {suggest(form, FORMS)}")
