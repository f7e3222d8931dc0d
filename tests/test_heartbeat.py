import threading

from p2p_agent.node.process import heartbeat


def test_it_beats_through_errors_while_the_block_lasts_and_no_longer():
    beats = threading.Semaphore(0)

    def beat():
        beats.release()
        raise OSError("the disk is full")

    with heartbeat(beat, 0.001):
        assert all(beats.acquire(timeout=60) for _ in range(3))
    assert "heartbeat" not in [thread.name for thread in threading.enumerate()]
