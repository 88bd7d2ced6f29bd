"""The module paths that pickles of release 0.1 name."""

from __future__ import annotations

import importlib
import importlib.util
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType

_MOVED = {
    "spdyn.estimators.problem": "spdyn.estimators.core.problem",
    "spdyn.estimators.likelihood": "spdyn.estimators.core.likelihood",
    "spdyn.estimators.information": "spdyn.estimators.core.information",
    "spdyn.estimators.rank": "spdyn.estimators.core.rank",
    "spdyn.estimators.moments": "spdyn.estimators.core.moments",
    "spdyn.estimators.qml": "spdyn.estimators.core.qml",
    "spdyn.estimators.ols": "spdyn.estimators.core.ols",
    "spdyn.estimators.impacts": "spdyn.estimators.core.impacts",
    "spdyn.estimators.process": "spdyn.estimators.core.process",
    "spdyn.estimators.diagnostics": "spdyn.estimators.core.diagnostics",
    "spdyn.estimators.instrumental": "spdyn.estimators.cross_section.instrumental",
    "spdyn.estimators.error_moments": "spdyn.estimators.cross_section.error_moments",
    "spdyn.estimators.components": "spdyn.estimators.static.components",
    "spdyn.estimators.error_profile": "spdyn.estimators.static.error_profile",
    "spdyn.estimators.error_sandwich": "spdyn.estimators.static.error_sandwich",
    "spdyn.estimators.static_panel": "spdyn.estimators.static.qml",
    "spdyn.estimators.panel_moments": "spdyn.estimators.static.moments",
    "spdyn.estimators.panel_tests": "spdyn.estimators.static.score_tests",
    "spdyn.estimators.adjusted": "spdyn.estimators.dynamic.adjusted",
    "spdyn.estimators.dynamic_gmm": "spdyn.estimators.dynamic.gmm",
    "spdyn.estimators.forecast": "spdyn.estimators.dynamic.forecast",
    "spdyn.estimators.varying": "spdyn.estimators.dynamic.changing_qml",
    "spdyn.estimators.varying_score": "spdyn.estimators.dynamic.changing_score",
    "spdyn.estimators.joint": "spdyn.estimators.dynamic.joint_likelihood",
    "spdyn.estimators.sup_lr": "spdyn.estimators.decay.sup_lr",
    "spdyn.linalg.csr": "spdyn.linalg.sparse.csr",
    "spdyn.linalg.blocks": "spdyn.linalg.sparse.blocks",
    "spdyn.linalg.structure": "spdyn.linalg.sparse.structure",
    "spdyn.linalg.projection": "spdyn.linalg.sparse.projection",
    "spdyn.linalg.qr": "spdyn.linalg.sparse.qr",
    "spdyn.linalg.types": "spdyn.linalg.sparse.types",
    "spdyn.linalg.factor": "spdyn.linalg.solvers.factor",
    "spdyn.linalg.iterative": "spdyn.linalg.solvers.iterative",
    "spdyn.linalg.selected_inverse": "spdyn.linalg.solvers.selected_inverse",
    "spdyn.linalg.eigen": "spdyn.linalg.kernels.eigen",
    "spdyn.linalg.krylov": "spdyn.linalg.kernels.krylov",
    "spdyn.linalg.powers": "spdyn.linalg.kernels.powers",
    "spdyn.linalg.spectrum": "spdyn.linalg.traces.spectrum",
    "spdyn.linalg.quadrature": "spdyn.linalg.traces.quadrature",
    "spdyn.linalg.refinement": "spdyn.linalg.traces.refinement",
    "spdyn.linalg.composite": "spdyn.linalg.traces.composite",
    "spdyn.linalg.methods": "spdyn.linalg.traces.methods",
    "spdyn.linalg.probed_forms": "spdyn.linalg.forms.probed",
    "spdyn.linalg.form_products": "spdyn.linalg.forms.products",
    "spdyn.linalg.colouring": "spdyn.linalg.forms.colouring",
    "spdyn.linalg.varying": "spdyn.linalg.period_engines",
    "spdyn.design.varying": "spdyn.design.period_weights",
    "spdyn.results.summary": "spdyn.presentation.summary",
    "spdyn.results.report": "spdyn.presentation.report",
    "spdyn.io.maps": "spdyn.presentation.maps",
    "spdyn.io.charts": "spdyn.presentation.charts",
    "spdyn.io.interactive": "spdyn.presentation.interactive",
    "spdyn.results.export": "spdyn.presentation.export",
    "spdyn.design.variables": "spdyn.design.formulas.variables",
    "spdyn.design.formula": "spdyn.design.formulas.sides",
    "spdyn.results.varying": "spdyn.results.changing",
}


class _Finder:
    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        return importlib.util.spec_from_loader(name, self) if name in _MOVED else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        moved = importlib.import_module(_MOVED[module.__name__])
        vars(module).update({name: value for name, value in vars(moved).items() if not name.startswith("__")})


def install() -> None:
    sys.meta_path.append(_Finder())
