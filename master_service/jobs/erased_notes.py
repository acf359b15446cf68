"""Takes erased users' ids out of the notes, findings and errors that the master stores."""

from coded_als.base.arrays import Array
from coded_als.base.notes import quoted, without_users
from master_service.jobs.store import JobStore
from master_service.storage.folder import DataFolder


def erase_from_notes(folder: DataFolder, users: Array) -> None:
    """Put "(erased)" wherever a note, a finding or an error names one of these users."""
    names = {quoted(user) for user in users.tolist()}
    datasets, jobs = folder.datasets.records, JobStore(folder.database)
    with folder.database.transaction():
        for dataset in datasets.all():
            before = dataset.model_dump_json()
            dataset.notes = [without_users(note, names) for note in dataset.notes]
            for finding in dataset.findings:
                finding.detail = without_users(finding.detail, names)
            if dataset.model_dump_json() != before:
                datasets.put(dataset)
        for job in jobs.all():
            before = job.model_dump_json()
            job.error = job.error and without_users(job.error, names)
            for finding in job.findings:
                finding.detail = without_users(finding.detail, names)
            if job.model_dump_json() != before:
                jobs.put(job)
