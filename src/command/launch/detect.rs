//! Tells from the environment whether a launcher has started this process as one of several.

use crate::command::arguments::MpiUse;

/// What MPI launchers set: the process's rank, and the number of processes if they say.
const LAUNCHERS: [(&str, &str); 6] = [
    ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    ("MV2_COMM_WORLD_RANK", "MV2_COMM_WORLD_SIZE"),
    ("PMI_RANK", "PMI_SIZE"),
    ("PALS_RANKID", "PMI_SIZE"),
    ("ALPS_APP_PE", "PMI_SIZE"),
    ("PMIX_RANK", "SLURM_STEP_NUM_TASKS"),
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Launch {
    /// A plain process, or a launcher's only one. That may be a shell's child, and MPI starts only once for each task.
    Alone,
    Mpi {
        rank: usize,
        size: Option<usize>,
    },
    /// One of several Slurm tasks that have been given no way to find each other.
    Unconnected {
        rank: usize,
        size: usize,
    },
}

impl Launch {
    pub fn detect(choice: MpiUse) -> Self {
        Self::of(choice, |name| std::env::var(name).ok()?.parse().ok())
    }

    fn of(choice: MpiUse, number: impl Fn(&str) -> Option<usize>) -> Self {
        let by_mpi = LAUNCHERS.iter().find_map(|(rank, size)| Some((number(rank)?, number(size))));
        let by_slurm = number("SLURM_PROCID").zip(number("SLURM_STEP_NUM_TASKS"));
        match (choice, by_mpi, by_slurm) {
            (MpiUse::No, ..) | (MpiUse::Auto, Some((0, Some(1))), _) => Self::Alone,
            (_, Some((rank, size)), _) => Self::Mpi { rank, size },
            (MpiUse::Yes, None, _) => Self::Mpi { rank: by_slurm.map_or(0, |it| it.0), size: by_slurm.map(|it| it.1) },
            (MpiUse::Auto, None, Some((rank, size @ 2..))) => Self::Unconnected { rank, size },
            (MpiUse::Auto, None, _) => Self::Alone,
        }
    }

    /// Whether this is the process that prints.
    pub fn is_leader(self) -> bool {
        matches!(self, Self::Alone | Self::Mpi { rank: 0, .. } | Self::Unconnected { rank: 0, .. })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn launch(choice: MpiUse, set: &[(&str, usize)]) -> Launch {
        Launch::of(choice, |name| set.iter().find(|(other, _)| *other == name).map(|&(_, number)| number))
    }

    #[test]
    fn a_rank_alone_shows_a_launcher() {
        for name in ["PALS_RANKID", "ALPS_APP_PE", "PMI_RANK", "PMIX_RANK"] {
            assert_eq!(launch(MpiUse::Auto, &[(name, 3)]), Launch::Mpi { rank: 3, size: None });
            assert_eq!(launch(MpiUse::No, &[(name, 3)]), Launch::Alone);
        }
    }

    #[test]
    fn a_lone_task_is_a_plain_process_unless_told_otherwise() {
        for set in [
            &[][..],
            &[("OMPI_COMM_WORLD_RANK", 0), ("OMPI_COMM_WORLD_SIZE", 1), ("PMIX_RANK", 0)],
            &[("PMIX_RANK", 0), ("SLURM_PROCID", 0), ("SLURM_STEP_NUM_TASKS", 1)],
            &[("SLURM_PROCID", 0)],
        ] {
            assert_eq!(launch(MpiUse::Auto, set), Launch::Alone);
            assert!(matches!(launch(MpiUse::Yes, set), Launch::Mpi { rank: 0, .. }));
        }
    }
}
