// java Upload.java URL FILE: uploads the file on an IPv6 socket, as Java does, and prints the seconds.
// The answer must come within 5 s of the last write.

import java.net.HttpURLConnection;
import java.net.URI;
import java.nio.file.Files;
import java.nio.file.Path;

class Upload {
    public static void main(String[] words) throws Exception {
        var file = Path.of(words[1]);
        var request = (HttpURLConnection) URI.create(words[0]).toURL().openConnection();
        request.setRequestMethod("PUT");
        request.setDoOutput(true);
        request.setFixedLengthStreamingMode(Files.size(file));
        request.setReadTimeout(5000);
        long began = System.nanoTime();
        try (var body = request.getOutputStream()) {
            Files.copy(file, body);
            request.getResponseCode();
        } catch (java.io.IOException error) {
            System.err.println(error);
            System.exit(1);
        }
        System.out.println((System.nanoTime() - began) / 1e9);
    }
}
