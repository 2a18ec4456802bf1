from flowround_lab.processor import favour

__all__ = ["favour"]
