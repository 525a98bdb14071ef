"""Every method, by name."""

from dataclasses import fields

from nlm_stream.errors import InputError, unknown_choice
from nlm_stream.methods.auto.method import AutoFilter
from nlm_stream.methods.base import Filter, Method
from nlm_stream.methods.bayes.method import BayesFilter
from nlm_stream.methods.papers.adaptive import AdaptiveFilter
from nlm_stream.methods.papers.classic import ClassicFilter
from nlm_stream.methods.papers.ct import CTFilter
from nlm_stream.methods.papers.edge import EdgeFilter
from nlm_stream.methods.papers.prefiltered import PrefilteredFilter
from nlm_stream.methods.papers.reduced import ReducedFilter

FILTERS: dict[str, type[Filter]] = {
    "auto": AutoFilter,
    "classic": ClassicFilter,
    "bayes": BayesFilter,
    "adaptive": AdaptiveFilter,
    "edge": EdgeFilter,
    "reduced": ReducedFilter,
    "prefiltered": PrefilteredFilter,
    "ct": CTFilter,
}


def as_method(method: object) -> Method:
    """The options for a method's name, or the options themselves."""
    if isinstance(method, Method):
        for name, each in FILTERS.items():
            if isinstance(method, each.options):
                known = {field.name: getattr(method, field.name) for field in fields(each.options)}
                if ignored := [field.name for field in fields(method) if field.name not in known]:
                    raise InputError(
                        f"{type(method).__name__} is a subclass of the method {name}, which would "
                        f"ignore its {', '.join(ignored)}. Use {each.options.__name__} itself."
                    )
                return each.options(**known)
    if not isinstance(method, str):
        raise InputError(
            f"method must be a name such as 'auto', a method such as Classic(), or a Model, "
            f"not {method!r}."
        )
    if method not in FILTERS:
        raise unknown_choice("method", method, FILTERS)
    return FILTERS[method].options()


def name_of(method: Method) -> str:
    return next(name for name, each in FILTERS.items() if isinstance(method, each.options))
