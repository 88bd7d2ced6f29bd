"""The flags for clusters of residuals."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Annotated, Any, ClassVar

from .advice import spelling
from .options import given, option


@dataclass(frozen=True)
class Clusters:
    heading: ClassVar[str] = "Clusters of residuals"

    residual_clusters: Annotated[
        bool, option("--residual-clusters", help="Find where high or low residuals lie together; seeded by --seed.")
    ] = False
    clusters_level: Annotated[float | None, option(help="Their false discovery rate. Default: 0.05.")] = None
    permutations: Annotated[int | None, option(help="The fewest draws for each unit. Default: 999, or 99.")] = None
    fdr: Annotated[
        bool | None, option("--fdr/--no-fdr", help="Adjust residual clusters for the number of tests (default).")
    ] = None

    def tables(self, result: Any) -> dict[str, Any]:
        """Any of the flags asks for the table."""
        options = given(level=self.clusters_level, permutations=self.permutations, fdr=self.fdr)
        if not (self.residual_clusters or options):
            return {}
        with spelling("level", "--clusters-level "):
            return {"residual_clusters": result.residual_clusters(**options, seed=result._fit.settings.seed)}
