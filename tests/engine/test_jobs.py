from annsvc.engine.jobs import JobQueue
from annsvc.engine.scheduler import Pool


def test_automatic_jobs_do_not_push_a_users_job_out_of_memory():
    jobs = JobQueue(Pool(1, "test-job"))
    asked = jobs.submit("audit", lambda: "report")
    asked.wait()
    for _ in range(100):
        jobs.submit("fold", lambda: None, automatic=True).wait()
    active, ended = jobs.statuses()
    assert (active, ended[0], jobs.find(asked.id).wait()) == ([], asked.status(), "report")
    assert len(ended) < 40
    assert ended[0].ended_at <= ended[-1].ended_at
