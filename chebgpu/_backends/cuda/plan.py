"""Chooses the teams, their memory and the length of launches for a batch of fits. Needs no GPU."""

from typing import NamedTuple

MOST_WARP_UNKNOWNS = 31  # one slot for each lane
THREADS_PER_PROCESSOR = 256  # what the registers allow
# In multiply-adds. A display's watchdog ends a launch after about two seconds.
LAUNCH_WORK = 10**10
LEAN_LAUNCH_WORK = 10**11  # in float32, and from registers
TEAM_WORK = 2 * 10**8


class Device(NamedTuple):
    processors: int
    shared_per_block: int  # with the opt-in
    shared_per_processor: int


class Arenas(NamedTuple):
    """In bytes, as a kernel reports them."""

    inverse: int
    working: int
    rows: int
    basis: int
    reduction: int  # of a block


class Teams(NamedTuple):
    lanes: int  # of a team: 32 for a warp, more for a block
    teams_per_block: int
    blocks: int
    shared_arenas: int  # how many of the inverse, the working set and the rows are in shared memory
    shared_bytes: int  # of a team
    scratch_bytes: int  # of a team
    problems_per_launch: int
    pause_after: int  # exchanges; 0 for never


def basis_step_work(rows: int, unknowns: int) -> int:
    return 3 * rows * unknowns


def suits_warps(device: Device, problems: int, rows: int, unknowns: int) -> bool:
    """A few long problems would leave most of the device idle with one warp each."""
    return unknowns <= MOST_WARP_UNKNOWNS and (rows <= 2048 or problems >= 8 * device.processors)


def plan_fits(
    device: Device, problems: int, rows: int, unknowns: int, arenas: Arenas, own_basis: bool, memory: int
) -> Teams:
    """`memory` bounds the scratch."""
    is_warp = suits_warps(device, problems, rows, unknowns)
    lanes = 32 if is_warp else 64 if unknowns < 64 and rows <= 2048 else 128 if unknowns < 128 and rows <= 8192 else 256
    teams_per_block = min(2, problems) if is_warp else 1
    room = (device.shared_per_block - arenas.reduction) // teams_per_block
    shared_arenas = sum(sum(arenas[:count]) <= room for count in (1, 2))
    # The rows are read only a few times, so they move in only where that costs no occupancy.
    if shared_arenas == 2 and sum(arenas[:3]) <= min(
        room, device.shared_per_processor * lanes // THREADS_PER_PROCESSOR
    ):
        shared_arenas = 3
    shared_bytes = sum(arenas[:shared_arenas])
    scratch_bytes = sum(arenas[shared_arenas : 4 if own_basis else 3])
    threads = lanes * teams_per_block
    resident = min(
        THREADS_PER_PROCESSOR // threads, device.shared_per_processor // (teams_per_block * shared_bytes + 1024)
    )
    wanted = min(-(-problems // teams_per_block), device.processors * max(resident, 1))
    blocks = max(1, min(wanted, memory // max(teams_per_block * scratch_bytes, 1)))

    exchange_work = 8 * (unknowns + 1) ** 2
    work = 8 * rows * unknowns + 16 * unknowns * exchange_work + own_basis * unknowns * basis_step_work(rows, unknowns)
    pause_after = max(TEAM_WORK // exchange_work, unknowns) if 16 * unknowns * exchange_work > TEAM_WORK else 0
    teams = blocks * teams_per_block
    turns = max(1, min(LAUNCH_WORK // (teams * work), TEAM_WORK // work))
    return Teams(lanes, teams_per_block, blocks, shared_arenas, shared_bytes, scratch_bytes, turns * teams, pause_after)


def plan_newton(
    device: Device, problems: int, rows: int, unknowns: int, arenas: Arenas, own_basis: bool, memory: int
) -> Teams:
    """A block is one warp, and none of the arenas is in shared memory."""
    scratch_bytes = sum(arenas[: 4 if own_basis else 3])
    resident = min(THREADS_PER_PROCESSOR // 32, device.shared_per_processor // (arenas.reduction + 1024))
    blocks = max(1, min(problems, device.processors * resident, memory // scratch_bytes))
    work = 16 * unknowns * (rows + 32 * 32) + own_basis * unknowns * basis_step_work(rows, unknowns)
    turns = max(1, min(LAUNCH_WORK // (blocks * work), TEAM_WORK // work))
    return Teams(32, 1, blocks, 0, 0, scratch_bytes, turns * blocks, 0)
