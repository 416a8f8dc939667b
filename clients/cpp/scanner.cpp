// Streams a cone-beam scan to liverecon, and resumes it after a broken connection. See docs/protocol.md.
#include <chrono>
#include <cmath>
#include <cstdint>
#include <cstdlib>
#include <deque>
#include <iostream>
#include <optional>
#include <random>
#include <string>
#include <thread>
#include <vector>

#include <boost/beast.hpp>
#include <nlohmann/json.hpp>

namespace beast = boost::beast;
namespace http = beast::http;
namespace websocket = beast::websocket;
using namespace std::chrono_literals;
using Clock = std::chrono::steady_clock;
using nlohmann::json;

constexpr double pi = 3.14159265358979323846;
constexpr int scan_views = 180, columns = 96, rows = 96;
constexpr double source_axis_mm = 500, source_detector_mm = 1000, pixel_mm = 2, air_counts = 60000;
constexpr std::size_t max_unacked_frames = 64;
constexpr auto network_timeout = 30s, retry_span = 120s, retry_pause = 1s;

struct Endpoint { std::string host, port, token; };
struct Exposure { double angle_deg; std::vector<std::uint16_t> counts; };
struct Retryable : std::runtime_error { using std::runtime_error::runtime_error; };

// Replace this with the detector's read-out. It is called once for each view, and blocks until that view is exposed.
Exposure read_detector(int index, double views_per_s) {
    constexpr double ball_x_mm = 15, ball_y_mm = -10, ball_z_mm = 8, ball_radius_mm = 14, ball_per_mm = 0.02;
    std::this_thread::sleep_for(std::chrono::duration<double>(1 / views_per_s));
    Exposure exposure{360.0 * index / scan_views, {}};
    const double cosine = std::cos(exposure.angle_deg * pi / 180), sine = std::sin(exposure.angle_deg * pi / 180);
    // The ball as the source sees it: along the central ray, and along the detector's u. Its v is z.
    const double depth_mm = source_axis_mm - ball_x_mm * cosine - ball_y_mm * sine;
    const double side_mm = ball_y_mm * cosine - ball_x_mm * sine;
    const double distance_mm = std::hypot(depth_mm, side_mm, ball_z_mm);
    for (int row = 0; row < rows; ++row) {
        for (int column = 0; column < columns; ++column) {
            const double u_mm = (column - (columns - 1) / 2.0) * pixel_mm, v_mm = (row - (rows - 1) / 2.0) * pixel_mm;
            const double along_ray_mm = (depth_mm * source_detector_mm + side_mm * u_mm + ball_z_mm * v_mm) /
                                        std::hypot(source_detector_mm, u_mm, v_mm);
            const double miss_mm2 = distance_mm * distance_mm - along_ray_mm * along_ray_mm;
            const double chord_mm = 2 * std::sqrt(std::max(0.0, ball_radius_mm * ball_radius_mm - miss_mm2));
            exposure.counts.push_back(std::lround(air_counts * std::exp(-ball_per_mm * chord_mm)));
        }
    }
    return exposure;
}

json session_spec() {
    const json detector = {{"columns", columns}, {"rows", rows}, {"pixel_u_mm", pixel_mm}, {"pixel_v_mm", pixel_mm}};
    return {{"name", "C++ example"},
            {"scanner",
             {{"source_axis_mm", source_axis_mm}, {"source_detector_mm", source_detector_mm}, {"detector", detector}}},
            {"scan", {{"arc_deg", 360}, {"views", scan_views}}},
            {"signal", {{"kind", "intensity"}, {"air", air_counts}}},
            {"volume", {{"size", {{"x", 64}, {"y", 64}, {"z", 64}}}, {"voxel_mm", 1.5}}}};
}

std::string encode_view(int index, const Exposure& exposure) {
    const std::string header =
        json{{"type", "view"}, {"index", index}, {"dtype", "uint16"}, {"angle_deg", exposure.angle_deg}}.dump();
    std::string frame;
    const auto append_little_endian = [&](std::uint32_t value, int bytes) {
        for (int byte = 0; byte < bytes; ++byte) frame += static_cast<char>(value >> 8 * byte);
    };
    append_little_endian(header.size(), 4);
    frame += header;
    for (const auto count : exposure.counts) append_little_endian(count, 2);
    return frame;
}

// Outlives the connections, because an exposure cannot be taken again.
struct Backlog {
    int acked = 0;
    std::deque<std::string> frames;  // frames[0] is view `acked`

    int exposed() const { return acked + static_cast<int>(frames.size()); }
    void acknowledge(int next_index) {
        if (next_index < acked || next_index > exposed())
            throw std::runtime_error("the service holds " + std::to_string(next_index) + " views, but acknowledged " +
                                     std::to_string(acked) + " of the " + std::to_string(exposed()) + " exposed");
        for (; acked < next_index; ++acked) frames.pop_front();
    }
};

[[noreturn]] void throw_refusal(const http::response<http::string_body>& response) {
    const json problem = json::parse(response.body(), nullptr, false);  // a proxy may answer with something else
    const std::string message = "HTTP " + std::to_string(response.result_int()) + " " +
        (problem.is_object() ? problem.value("code", "") + ": " + problem.value("detail", "") : response.body());
    if (response.result_int() >= 500 || response.result_int() == 429) throw Retryable(message);
    throw std::runtime_error(message);
}

// One attempt. Only Beast's asynchronous calls can time out, so each is started and then awaited on this thread.
class Connection {
public:
    explicit Connection(const Endpoint& endpoint) : endpoint(endpoint) {
        beast::error_code error;
        const auto addresses = boost::asio::ip::tcp::resolver(io).resolve(endpoint.host, endpoint.port, error);
        if (error) throw Retryable(error.message());
        tcp.expires_after(network_timeout);
        await([&](auto done) { tcp.async_connect(addresses, done); });
    }

    std::string create_session(const std::string& idempotency_key) {
        http::request<http::string_body> request(http::verb::post, "/v1/sessions", 11, session_spec().dump());
        request.set(http::field::host, endpoint.host + ":" + endpoint.port);
        request.set(http::field::content_type, "application/json");
        request.set("Idempotency-Key", idempotency_key);
        authorize(request);
        request.prepare_payload();
        await([&](auto done) { http::async_write(tcp, request, done); });
        await([&](auto done) { http::async_read(tcp, inbox, response, done); });
        if (response.result() != http::status::created) throw_refusal(response);
        return json::parse(response.body()).at("id");
    }

    void stream_scan(const std::string& session, Backlog& backlog, double views_per_s) {
        open_stream(session);
        listen(backlog);
        run_until([&] { return ready; });
        stream.binary(true);
        for (int index = backlog.acked; index < scan_views; ++index) {
            if (index == backlog.exposed()) {
                run_until([&] { return backlog.frames.size() < max_unacked_frames; });
                backlog.frames.push_back(encode_view(index, read_detector(index, views_per_s)));
            }
            io.poll();  // an `error` that waits must be read before a write can fail and hide it
            if (index >= backlog.acked) send(backlog.frames[index - backlog.acked]);
        }
        // With every view acknowledged first, an earlier `complete` can only mean that someone else ended the session.
        run_until([&] { return backlog.frames.empty(); });
        stream.text(true);
        if (!complete) send(json{{"type", "end"}, {"views", scan_views}}.dump());
        run_until([&] { return complete; });
    }

private:
    void authorize(http::fields& headers) const {
        if (!endpoint.token.empty()) headers.set(http::field::authorization, "Bearer " + endpoint.token);
    }

    void open_stream(const std::string& session) {
        tcp.expires_never();  // the WebSocket has its own timer, and pings to tell a quiet service from a dead one
        stream.set_option(websocket::stream_base::timeout{network_timeout, network_timeout, true});
        stream.set_option(websocket::stream_base::decorator([this](auto& request) { authorize(request); }));
        const std::string host = endpoint.host + ":" + endpoint.port, target = "/v1/sessions/" + session + "/stream";
        await([&](auto done) { stream.async_handshake(response, host, target, done); });
    }

    // A read is always pending, so acks arrive while views go out.
    void listen(Backlog& backlog) {
        stream.async_read(inbox, [this, &backlog](beast::error_code error, std::size_t) {
            if (error) throw Retryable(error.message());
            const json message = json::parse(beast::buffers_to_string(inbox.data()));
            inbox.clear();
            handle(message, backlog);
            if (!complete) listen(backlog);
        });
    }

    void handle(const json& message, Backlog& backlog) {
        const std::string type = message.at("type");
        const auto text = [&] { return message.value("code", "") + ": " + message.value("message", ""); };
        if (type == "ready" || type == "ack") backlog.acknowledge(message.at("next_index"));
        if (type == "ready") ready = true;
        if (type == "warning") std::cerr << "warning: " << text() << '\n';
        if (type == "error" && message.at("retryable").get<bool>()) throw Retryable(text());
        if (type == "error") throw std::runtime_error(text());
        if (type == "complete" && backlog.acked < scan_views)
            throw std::runtime_error("the session was ended with only " + std::to_string(backlog.acked) + " views");
        if (type == "complete") complete = true;
    }

    // By value, because an ack may drop the frame from the backlog before the write returns.
    void send(std::string message) {
        await([&](auto done) { stream.async_write(boost::asio::buffer(message), done); });
    }

    template <class Start> void await(Start start) {
        std::optional<beast::error_code> result;
        start([&](beast::error_code error, auto&&...) { result = error; });
        run_until([&] { return result.has_value(); });
        if (*result == websocket::error::upgrade_declined) throw_refusal(response);
        if (*result) throw Retryable(result->message());
    }

    template <class Condition> void run_until(Condition holds) {
        for (io.restart(); !holds();)
            if (io.run_one() == 0) throw Retryable("the connection is closed");
    }

    const Endpoint& endpoint;
    beast::flat_buffer inbox;
    http::response<http::string_body> response;
    boost::asio::io_context io;
    websocket::stream<beast::tcp_stream> stream{io};
    beast::tcp_stream& tcp = stream.next_layer();
    bool ready = false, complete = false;
};

// Only a new ack renews the patience: a service with a full disk accepts every connection.
template <class Attempt> auto with_retries(const Backlog& backlog, Attempt attempt) {
    for (std::optional<Clock::time_point> deadline;; std::this_thread::sleep_for(retry_pause)) {
        const int acked_before = backlog.acked;
        try {
            return attempt();
        } catch (const Retryable& failure) {
            if (!deadline || backlog.acked > acked_before) deadline = Clock::now() + retry_span;
            if (Clock::now() > *deadline) throw;
            std::cerr << "retrying: " << failure.what() << '\n';
        }
    }
}

int main(int argc, char** argv) try {
    const double views_per_s = argc == 4 ? std::atof(argv[3]) : 60;
    if (argc < 3 || argc > 4 || !(views_per_s > 0)) {
        std::cerr << "usage: scanner HOST PORT [VIEWS_PER_S]\n";
        return 2;
    }
    const char* token = std::getenv("LIVERECON_TOKEN");
    const Endpoint endpoint{argv[1], argv[2], token ? token : ""};
    std::random_device entropy;
    std::string idempotency_key = "scanner";
    for (int word = 0; word < 4; ++word) idempotency_key += "-" + std::to_string(entropy());

    Backlog backlog;
    const auto session = with_retries(backlog, [&] { return Connection(endpoint).create_session(idempotency_key); });
    std::cout << session << std::endl;
    with_retries(backlog, [&] { Connection(endpoint).stream_scan(session, backlog, views_per_s); });
} catch (const std::exception& failure) {
    std::cerr << "scanner: " << failure.what() << '\n';
    return 1;
}
