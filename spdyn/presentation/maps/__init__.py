"""Static maps. They know shapes and values, and nothing of a model."""

from .page import check_picture_path, save_figure

__all__ = ["check_picture_path", "save_figure"]
