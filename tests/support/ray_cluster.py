"""Two Ray nodes on loopback. Prints the address, kills the second node at a line of input, and ends with it."""

import sys

from recon_service.workers.ray.cluster import private_ray

if __name__ == "__main__":
    with private_ray():
        from ray.cluster_utils import Cluster

        node = {"num_cpus": 2, "object_store_memory": 2**27, "include_dashboard": False}
        checks = {"health_check_initial_delay_ms": 0, "health_check_period_ms": 500}
        cluster = Cluster(initialize_head=True, head_node_args=node | {"_system_config": checks})
        try:
            second = cluster.add_node(**node)
            print(cluster.address, second.all_processes["raylet"][0].process.pid, flush=True)
            if sys.stdin.readline():
                cluster.remove_node(second, allow_graceful=False)
                print("killed", flush=True)
                sys.stdin.read()
        finally:
            cluster.shutdown()
