import pytest

from p2padmm.base.errors import BadInput
from p2padmm.job.names import name_from_rank
from p2padmm.settings import AgentEntry, Job

JOB = Job(agents=dict.fromkeys(["porto", "braga", "faro"], AgentEntry()))


@pytest.mark.parametrize(
    "environ",
    [
        {"OMPI_COMM_WORLD_RANK": "1", "OMPI_COMM_WORLD_SIZE": "3"},
        {"PMI_RANK": "1", "PMI_SIZE": "3"},
        {"PMIX_RANK": "1"},
        {"SLURM_PROCID": "1", "SLURM_NTASKS": "3"},
        {"SLURM_PROCID": "1", "SLURM_STEP_NUM_TASKS": "3", "SLURM_NTASKS": "64"},
        {"JOB_COMPLETION_INDEX": "1"},
        {"OMPI_COMM_WORLD_RANK": "1", "OMPI_COMM_WORLD_SIZE": "3", "SLURM_PROCID": "0", "SLURM_NTASKS": "1"},
    ],
)
def test_the_rank_picks_an_agent_in_the_files_order(environ):
    assert name_from_rank(JOB, environ) == "braga"


@pytest.mark.parametrize(
    ("environ", "said"),
    [
        ({}, "The job has porto, braga and faro"),
        ({"PMI_RANK": ""}, "Say which agent"),
        ({"OMPI_COMM_WORLD_RANK": "0", "OMPI_COMM_WORLD_SIZE": "2"}, "started 2 tasks, but the job has 3"),
        ({"SLURM_PROCID": "0", "SLURM_NTASKS": "4"}, "Slurm started 4 tasks"),
        ({"PMIX_RANK": "0", "SLURM_PROCID": "0", "SLURM_STEP_NUM_TASKS": "2"}, "started 2 tasks"),
        ({"JOB_COMPLETION_INDEX": "3"}, "rank 3"),
        ({"PMI_RANK": "-1"}, "no whole number"),
    ],
)
def test_a_rank_that_does_not_fit_is_refused(environ, said):
    with pytest.raises(BadInput, match=said):
        name_from_rank(JOB, environ)
