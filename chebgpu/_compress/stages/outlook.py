from .base import Task


def low_rank_may_win(task: Task, size: float) -> bool:
    return task.effort == "best"
