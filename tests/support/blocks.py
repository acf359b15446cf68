"""Makes the planner cut small ratings into blocks of rows, as it does large ones."""

from coded_als.planning.columns import ColumnCode, column_code


def in_blocks(count, rank=None):
    """Return a `column_code` that takes so many blocks if it can: at any rank, or at this one."""

    def choose(workload, cluster):
        stragglers = workload.stragglers(cluster.workers)
        is_possible = cluster.workers >= count * (stragglers + 1)
        if is_possible and rank in (None, workload.options.rank):
            return ColumnCode(workload, cluster, count)
        return column_code(workload, cluster)

    return choose
