/* Greedy aggregation of the nodes of a graph, after Vanek, Mandel and Brezina (Computing 56,
   1996). */
#include "kernels.h"

/* Set joined[i] to the root node of the aggregate of node i. The caller must fill the work array
   `owners` with -1.

   In the first pass, an unassigned node whose neighbours are all unassigned becomes the root of an
   aggregate that consists of the node and those neighbours. In the second pass, each remaining node
   joins the first-pass aggregate to which it has its heaviest edge. */
KERNEL aggregate(int64_t nodes, const int64_t *starts, const int32_t *columns,
                 const double *weights, int32_t *owners, int32_t *joined)
{
    EACH(root, nodes) {
        int is_free = owners[root] < 0;
        IN_ROW(k, starts, root) is_free &= owners[columns[k]] < 0;
        if (!is_free) continue;
        owners[root] = root;
        IN_ROW(k, starts, root) owners[columns[k]] = root;
    }
    EACH(i, nodes) {
        double greatest = -1;
        joined[i] = owners[i];
        if (owners[i] < 0) IN_ROW(k, starts, i)
            if (owners[columns[k]] >= 0 && weights[k] > greatest)
                greatest = weights[k], joined[i] = owners[columns[k]];
    }
}
