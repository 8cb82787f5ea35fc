/* Count MPI calls through the profiling interface, whichever library makes them: PETSc, hypre, MUMPS
   or mpi4py. ranks.py compiles this file and preloads it. */
#include <mpi.h>

/* This rank's collective operations on more than one rank, and its point-to-point messages. */
double collectives, messages;

static void count_collective(MPI_Comm comm)
{
    int size;
    PMPI_Comm_size(comm, &size);
    collectives += size > 1;
}

#define COLLECTIVE(name, parameters, arguments) \
    int name parameters { count_collective(comm); return P##name arguments; }
#define SENDING(name, amount, parameters, arguments) \
    int name parameters { messages += amount; return P##name arguments; }

#define REDUCED const void *in, void *out, int n, MPI_Datatype type, MPI_Op op
COLLECTIVE(MPI_Allreduce, (REDUCED, MPI_Comm comm), (in, out, n, type, op, comm))
COLLECTIVE(MPI_Iallreduce, (REDUCED, MPI_Comm comm, MPI_Request *request),
           (in, out, n, type, op, comm, request))
COLLECTIVE(MPI_Reduce, (REDUCED, int root, MPI_Comm comm), (in, out, n, type, op, root, comm))
COLLECTIVE(MPI_Barrier, (MPI_Comm comm), (comm))
COLLECTIVE(MPI_Bcast, (void *data, int n, MPI_Datatype type, int root, MPI_Comm comm),
           (data, n, type, root, comm))

#define GATHERED const void *in, int n, MPI_Datatype type, void *out
COLLECTIVE(MPI_Allgather, (GATHERED, int m, MPI_Datatype other, MPI_Comm comm),
           (in, n, type, out, m, other, comm))
COLLECTIVE(MPI_Allgatherv,
           (GATHERED, const int sizes[], const int starts[], MPI_Datatype other, MPI_Comm comm),
           (in, n, type, out, sizes, starts, other, comm))

#define SENT const void *data, int n, MPI_Datatype type, int rank, int tag, MPI_Comm comm
SENDING(MPI_Send, 1, (SENT), (data, n, type, rank, tag, comm))
SENDING(MPI_Isend, 1, (SENT, MPI_Request *request), (data, n, type, rank, tag, comm, request))
SENDING(MPI_Issend, 1, (SENT, MPI_Request *request), (data, n, type, rank, tag, comm, request))

/* A persistent message is started twice: once by its sender and once by its receiver. */
SENDING(MPI_Start, 0.5, (MPI_Request *request), (request))
SENDING(MPI_Startall, 0.5 * n, (int n, MPI_Request requests[]), (n, requests))
